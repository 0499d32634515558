# What libtier's own threads share with the program.
