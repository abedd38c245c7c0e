//go:build linux

package main

import (
	"fmt"
	"os/exec"
	"strings"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// A workload is a folder named data in the user's home, and a link.
type workload struct {
	shape rig.Shape
	fill  func(rig.T, *rig.Rig)
	edit  string // a shell script; may be empty
}

var workloads = map[string]workload{
	"home":  {shape: rig.Home, fill: fillMixed, edit: daysWork},
	"large": {fill: fillLarge},
	"many":  {fill: fillMany},
}

// mixed is 43 MB: a source tree, a binary, a log and a database.
const mixed = `mkdir data
cp -R --no-preserve=mode "$GOROOT/src/net" data/
cat "$GOROOT"/pkg/tool/*/compile >data/big
cat "$GOROOT"/api/go1*.txt >data/log
sqlite3 data/db 'CREATE TABLE t(id INTEGER PRIMARY KEY, v)' 'INSERT INTO t SELECT value, hex(sha3(value)) FROM generate_series(1, 60000)'`

// daysWork changes a line in each of 24 source files, and 20 rows; adds to the
// log; and inserts 100 bytes into the binary.
const daysWork = `for file in data/net/[abc]*.go; do sed -i '1s/Copyright/(c)/' "$file"; done
sqlite3 data/db 'UPDATE t SET v = lower(v) WHERE id % 3000 = 0'
seq 1 100 >>data/log
head -c 12000000 data/big >next
printf '%0100d' 7 >>next
tail -c +12000001 data/big >>next
mv next data/big`

func fillMixed(t rig.T, user *rig.Rig) {
	rig.Need(t, "sqlite3")
	goroot, err := exec.Command("go", "env", "GOROOT").Output()
	if err != nil {
		t.Fatalf("go env: %v", err)
	}
	user.With("GOROOT="+strings.TrimSpace(string(goroot))).Must("sh", "-ec", mixed)
}

// fillLarge writes 2 GiB in which nothing repeats. Half of the files do not
// compress, and the others are hexadecimal text.
func fillLarge(t rig.T, user *rig.Rig) {
	const size = 8 << 20
	for i := range uint64(256) {
		data := rig.Random(i, size)
		if i%2 == 1 {
			data = fmt.Appendf(nil, "%x", data[:size/2])
		}
		rig.WriteFile(t, fmt.Sprintf("%s/data/%03d", user.Home, i), data)
	}
}

// fillMany writes a million different files of about 100 bytes, in a thousand folders.
func fillMany(t rig.T, user *rig.Rig) {
	for i := range uint64(1e6) {
		rig.WriteFile(t, fmt.Sprintf("%s/data/%03d/file-%d", user.Home, i/1000, i), fmt.Appendf(nil, "%x\n", rig.Random(i, 50)))
	}
}
