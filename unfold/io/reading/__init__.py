"""Finding a problem's variables among a file's arrays, however they were saved."""
