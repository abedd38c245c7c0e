//go:build linux

package main

import (
	"archive/zip"
	"bytes"
	"fmt"
	"html"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// The document is marked-up text and pictures in one container.
var document = &input{"document", func(m maker) {
	old := m.paragraphs()
	edited := slices.Insert(slices.Clone(old), len(old)/3, "The trials that follow were all repeated in a darker room, with the same result.")
	for i, p := range edited {
		edited[i] = strings.ReplaceAll(p, "Experiment", "Trial")
	}
	for name, text := range map[string][]string{"old": old, "new": edited} {
		m.write(name, packDocument(m.t, text, zip.Store))
		m.write(name+".zip", packDocument(m.t, text, zip.Deflate))
	}
	old[len(old)/20] = "Indeed " + old[len(old)/20]
	m.write("word.zip", packDocument(m.t, old, zip.Deflate))
}}

func packDocument(t rig.T, paragraphs []string, method uint16) []byte {
	var file bytes.Buffer
	container := zip.NewWriter(&file)
	add := func(name string, method uint16, data []byte) {
		w, err := container.CreateHeader(&zip.FileHeader{Name: name, Method: method})
		must(t, err)
		_, err = w.Write(data)
		must(t, err)
	}
	var text []byte
	for _, p := range paragraphs {
		text = fmt.Appendf(text, `<p style="body"><run font="serif" size="11" language="en">%s</run></p>`, html.EscapeString(p))
	}
	add("content.xml", method, text)
	for i := range uint64(5) {
		add(fmt.Sprintf("picture%d.jpg", i), zip.Store, rig.Random(i, 150e3))
	}
	must(t, container.Close())
	return file.Bytes()
}

// A Go installation has one release of most things, but two versions of its type
// checker: the compiler's and the library's. Their differences are real edits.
var release = scripted("release", `
	take() { mkdir $2; find "$GOROOT/src/$1/" -maxdepth 1 -name '*.go' ! -name '*_test.go' -exec cp --no-preserve=mode -t $2 {} +; }
	take cmd/compile/internal/types2 old
	take go/types new
	diff -ruN old new >next.diff || test $? = 1`)

const (
	makefile = `CFLAGS = -g -fdebug-prefix-map=$(CURDIR)=.
OBJECTS = $(patsubst %.c,%.o,$(sort $(wildcard *.c)))
prog: $(OBJECTS)
	gcc -o $@ $(OBJECTS)
%.o: %.c config.h
	gcc $(CFLAGS) -c $<
clean:
	rm -f prog $(OBJECTS)
`
	configHeader = `#include <stdio.h>
%s#define LIMIT %d
struct state { unsigned a, b, c, d, table[64]; const char *note; };
`
	modules, functions = 24, 40
)

// The change to the header adds a line, which is in each object's debugging
// information, and gives a constant that every fourth module uses a value that
// takes longer instructions. So the code after it moves, in the program too.
var project = &input{"project", func(m maker) {
	random, words := m.rand(), strings.FieldsFunc(strings.Join(m.paragraphs(), ""), func(r rune) bool { return r < 'a' || r > 'z' })
	var calls strings.Builder
	for i := range modules - 1 {
		m.write(fmt.Sprintf("built/module%02d.c", i), cModule(random, words, i))
		fmt.Fprintf(&calls, "\tvoid module%d(struct state *); module%[1]d(&s);\n", i)
	}
	m.write("built/main.c", fmt.Appendf(nil, "#include \"config.h\"\nint main(void) {\n\tstatic struct state s;\n%s\tprintf(\"%%u\\n\", s.a);\n}\n", &calls))
	m.write("built/Makefile", []byte(makefile))
	m.write("built/config.h", fmt.Appendf(nil, configHeader, "", 100))
	m.write("config.h", fmt.Appendf(nil, configHeader, "#define HAVE_LARGE_LIMIT 1\n", 1000))
	m.sh(`make -sC built`)
}}

// cModule returns functions of random arithmetic, each of which calls the one before.
func cModule(random *rand.Rand, words []string, n int) []byte {
	pick := func(from ...string) string { return from[random.IntN(len(from))] }
	field := func() string { return pick("s->a", "s->b", "s->c", "s->d", "x", "s->table[x & 63]") }
	text, last := []byte("#include \"config.h\"\n"), ""
	for f := range functions {
		name := fmt.Sprintf("%s_%s_%d_%d", pick(words...), pick(words...), n, f)
		text = fmt.Appendf(text, "\nunsigned %s(struct state *s, unsigned x) {\n", name)
		for range 4 + random.IntN(8) {
			step := fmt.Sprintf("%s %s %s %s %d;", field(), pick("+=", "^=", "-="), field(), pick("+", "*", "|", "/"), 1+random.IntN(5000))
			switch random.IntN(5) {
			case 0:
				step = fmt.Sprintf("if (%s > %d) %s", field(), random.IntN(1e6), step)
			case 1:
				step = fmt.Sprintf("for (int i = 0; i < %d; i++) %s", 2+random.IntN(9), step)
			case 2:
				step = fmt.Sprintf("s->note = %q;", strings.Join(words[random.IntN(len(words)-5):][:5], " "))
			}
			text = fmt.Appendf(text, "\t%s\n", step)
		}
		if n%4 == 0 && f == functions/2 {
			text = append(text, "\tif (x > LIMIT) x = LIMIT;\n"...)
		}
		if last != "" {
			text = fmt.Appendf(text, "\tx += %s(s, x);\n", last)
		}
		text, last = append(text, "\treturn x;\n}\n"...), name
	}
	return fmt.Appendf(text, "\nvoid module%d(struct state *s) { s->a += %s(s, s->b); }\n", n, last)
}
