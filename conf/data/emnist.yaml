name: emnist
split: balanced # or byclass, bymerge, letters, digits, mnist
