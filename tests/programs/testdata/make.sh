prepare() {
	printf '%s\n' \
		'sum: main.o add.o; $(CC) -o $@ main.o add.o' \
		'main.o add.o: add.h' \
		'main.o: limit.h' \
		'limit.h: limit; echo "#define LIMIT $$(cat limit)" >$@.new && mv $@.new $@' \
		'clean:; rm -f *.o sum' >Makefile
	echo 10 >limit
	echo 'int add(int, int);' >add.h
	printf '#include "add.h"\nint add(int a, int b) { return a + b; }\n' >add.c
	printf '#include <stdio.h>\n#include "add.h"\n#include "limit.h"\nint main(void) { printf("%%d\\n", add(LIMIT, 1)); }\n' >main.c
}

# Warnings are compared too: make gives one for a time in the future.
build() { make "$@" 2>&1; }

steps() {
	make -j4
	note ./sum
	note build
	echo 20 >limit
	note build
	note ./sum
	touch add.h
	note build
	make -q
	make clean
	note build
}

inspect() {
	make -q
	note ./sum
	note tree
}
