# The four IDX files in data.root, whatever they show.
name: idx
