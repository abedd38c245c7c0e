//go:build linux

package main

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// An input is the folder $IN/name, made from seeds and from the Go installation.
type input struct {
	name string
	make func(maker)
}

// A maker fills an input's folder.
type maker struct {
	t   rig.T
	rig *rig.Rig
	dir string
}

func (m maker) sh(script string) string     { return shell(m.rig, m.dir, script) }
func (m maker) read(name string) []byte     { return rig.ReadFile(m.t, filepath.Join(m.dir, name)) }
func (m maker) write(name string, b []byte) { rig.WriteFile(m.t, filepath.Join(m.dir, name), b) }
func (m maker) seed() uint64                { return xxhash.Sum64String(filepath.Base(m.dir)) }
func (m maker) rand() *rand.Rand            { return rand.New(rand.NewPCG(m.seed(), 0)) }

// paragraphs returns Newton's Opticks, each paragraph with the blank line after it.
func (m maker) paragraphs() []string {
	return strings.SplitAfter(m.sh(`cat "$GOROOT/src/testdata/Isaac.Newton-Opticks.txt"; echo`), "\n\n")
}

func scripted(name, script string) *input { return &input{name, func(m maker) { m.sh(script) }} }

func randomInput(name string, size int) *input {
	return &input{name, func(m maker) {
		m.write("data", rig.Random(m.seed(), size))
	}}
}

// A toolchain in the module cache is read-only, and its copies must not be.
const copyGo = `copy() { cp -rL --no-preserve=mode "$GOROOT/$1" "$2"; }` + "\n"

var prose = &input{"prose", func(m maker) {
	p := m.paragraphs()
	join := func(p []string) []byte { return []byte(strings.Join(p, "")) }
	m.write("old", join(p))
	edited := slices.Clone(p)
	edited[len(p)/5] = "As was said before: " + edited[len(p)/5]
	edited[len(p)/2] = ""
	edited[len(p)*9/10] += "This remains to be tried.\n\n"
	m.write("edited", join(edited))
	m.rand().Shuffle(len(p), func(i, j int) { p[i], p[j] = p[j], p[i] })
	m.write("shuffled", join(p))
}}

var listing = &input{"listing", func(m maker) {
	f := strings.SplitAfter(m.sh(`cat "$GOROOT"/src/net/http/*.go`), "\n}\n")
	m.write("old", []byte(strings.Join(f, "")))
	m.rand().Shuffle(len(f), func(i, j int) { f[i], f[j] = f[j], f[i] })
	m.write("shuffled", []byte(strings.Join(f, "")))
}}

var binary = &input{"binary", func(m maker) {
	m.sh(`cat "$(go env GOTOOLDIR)/link" >old`)
	old := m.read("old")
	m.write("new", slices.Insert(old, len(old)*2/5, rig.Random(m.seed(), 100)...))
}}

var noise = randomInput("noise", 4<<20)

var sources = scripted("sources", copyGo+`copy src/cmd/go files`)

var tarball = scripted("tarball", copyGo+`copy src/syscall all; cd all
	find . -maxdepth 1 -name '*.go' -size -8k | sort | head -100 | tar -cf ../new.tar -T -`)

// The hunks replace a few lines with lines of other Go source.
var source = &input{"source", func(m maker) {
	m.sh(copyGo + `copy src/os old; cp -r old new; (cd old; grep -l '^package os$' *.go | head -40) >some`)
	random, other := m.rand(), strings.SplitAfter(m.sh(`cat "$GOROOT"/src/database/sql/*.go`), "\n")
	for i, name := range strings.Fields(m.sh(`find new -name '*.go' | sort`)) {
		if i%5 != 0 {
			continue
		}
		lines := strings.SplitAfter(string(m.read(name)), "\n")
		for range 1 + random.IntN(4) {
			at := random.IntN(len(lines))
			lines = slices.Replace(lines, at, min(at+random.IntN(4), len(lines)), other[random.IntN(len(other)-8):][:1+random.IntN(8)]...)
		}
		m.write(name, []byte(strings.Join(lines, "")))
	}
	m.sh(`diff -ru old new >hunks.diff || test $? = 1`)
}}

const programText = `package main

import (
	"encoding/json"
	"os"
	"strings"
	"text/template"
)

func main() {
	var data any
	json.NewDecoder(os.Stdin).Decode(&data)
	text := strings.Join(os.Args[1:], " ")
	%s
	template.Must(template.New("").Parse(text)).Execute(os.Stdout, data)
}
`

// The new call pulls in library code, so most addresses after it move.
var program = &input{"program", func(m maker) {
	for name, line := range map[string]string{"old": "", "new": `text = strings.ToValidUTF8(text, "?")`} {
		m.write("main.go", fmt.Appendf(nil, programText, line))
		m.sh(`CGO_ENABLED=0 go build -o ` + name + ` main.go`)
	}
}}

var database = &input{"database", func(m maker) {
	const rows = 20000
	random, words := m.rand(), strings.Fields(strings.ReplaceAll(strings.Join(m.paragraphs(), ""), "'", ""))
	note := func() string { return strings.Join(words[random.IntN(len(words)-50):][:20+random.IntN(30)], " ") }
	var fill, update bytes.Buffer
	for id := range rows {
		fmt.Fprintf(&fill, "insert into accounts values (%d, %d, '%s', x'%x');\n", id, random.Int32(), note(), rig.Random(random.Uint64(), 64))
	}
	for range 100 {
		fmt.Fprintf(&update, "update accounts set balance = %d where id = %d;\n", random.Int32(), random.IntN(rows))
	}
	m.write("fill.sql", fmt.Appendf(nil, "begin; create table accounts (id integer primary key, balance, note, token);\n%scommit;\n", &fill))
	m.write("update.sql", fmt.Appendf(nil, "begin;\n%scommit;\n", &update))
	m.sh(`sqlite3 old <fill.sql`)
}}

var serverLog = &input{"log", func(m maker) {
	random, now := m.rand(), time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC)
	lines := func(n int) (text []byte) {
		for range n {
			now = now.Add(time.Duration(random.IntN(2000)) * time.Millisecond)
			text = fmt.Appendf(text, "%s level=INFO msg=request from=192.0.2.%d path=/items/%d bytes=%d ms=%d\n",
				now.Format("2006-01-02T15:04:05.000Z"), random.IntN(256), random.IntN(5000), random.IntN(90000), random.IntN(300))
		}
		return text
	}
	m.write("old", lines(40000))
	m.write("more", lines(200))
}}
