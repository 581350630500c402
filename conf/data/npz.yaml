# A file with the arrays x_train, y_train, x_test and y_test, or just x and y.
name: npz
path: null
