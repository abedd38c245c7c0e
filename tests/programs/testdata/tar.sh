prepare() {
	sample "$AUX/sample"
	tar -C "$AUX" --format=posix -czSf sample.tar.gz sample
}

# pack fails if a file's times move while it is read.
pack() { tar --sort=name --numeric-owner --format=gnu -cf "$@"; }

steps() {
	tar -xvpzf sample.tar.gz
	pack again.tar sample
	note tar --compare -zf sample.tar.gz
	echo changed >>sample/docs/numbers
	tar -xvpzf sample.tar.gz sample/docs sample/hard
	tar -rf again.tar sample/run
	note tar -tvf again.tar
}

inspect() {
	note tree
	note mtimes sample/*
}
