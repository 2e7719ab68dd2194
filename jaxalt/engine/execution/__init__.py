"""Running traced code: compiling, its cache, lanes and threads."""
