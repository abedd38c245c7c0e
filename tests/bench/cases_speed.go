//go:build linux

package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

const (
	fatRate = 100e6
	fatSize = 256 << 20
	repeats = 20 // of a small write
)

var (
	longFat = rig.Shape{Up: fatRate, Down: fatRate, RTT: 100 * time.Millisecond}

	huge = randomInput("huge", 1<<30)
	fat  = randomInput("fat", fatSize)
	bulk = randomInput("bulk", 16<<20)

	copiers = []*system{lbfs, rsync, lbfsRsync}
	mounts  = []*system{lbfs, sshfs}
	alone   = []*system{lbfs}
)

const (
	seedFiles = `cp -r $IN/sources/files .`
	editFiles = `sed -i '3a // edited' $(find files -name '*.go' | sort | awk 'NR % 10 == 0')`
)

// The cases for get and put keep their tree in the folder "files".
var speed = &group{name: "speed", layout: []table{speedTable}, cases: []*workload{{
	name: "put-new", about: "`put -r` of a new tree of 1,500 files, 5 MB; home link", inputs: []*input{sources},
	local: seedFiles, writes: true, verbs: true, shape: rig.Home, only: copiers,
}, {
	name: "put-changed", about: "the same after a line is added to every tenth Go file", inputs: []*input{sources},
	seed: seedFiles, warm: ":", local: editFiles, writes: true, verbs: true, shape: rig.Home, only: copiers,
}, {
	name: "get-new", about: "`get -r` of the new tree", inputs: []*input{sources},
	seed: seedFiles, verbs: true, shape: rig.Home, only: copiers,
}, {
	name: "get-changed", about: "`get -r` of the changed tree", inputs: []*input{sources},
	seed: seedFiles, warm: ":", remote: editFiles, verbs: true, shape: rig.Home, only: copiers,
}, {
	name: "read-cold", about: "1 GiB is read through the mount for the first time; loopback", inputs: []*input{huge},
	seed: `cp $IN/huge/data .`, act: `cat data >/dev/null`, check: `cksum data`, only: mounts,
}, {
	name: "read-warm", about: "it is read again", inputs: []*input{huge},
	seed: `cp $IN/huge/data .`, warm: readAll, act: `cat data >/dev/null`, check: `cksum data`, only: []*system{lbfs, disk},
}, {
	name: "fill-write", about: "256 MiB of new data are written to the mount; 100 Mbit/s, 100 ms", inputs: []*input{fat},
	act: `cp $IN/fat/data .`, writes: true, shape: longFat, only: alone, show: showFill,
}, {
	name: "fill-read", about: "they are read from it", inputs: []*input{fat},
	seed: `cp $IN/fat/data .`, act: `cksum data`, shape: longFat, only: alone, show: showFill,
}, {
	name: "fill-put", about: "they are sent with `put`", inputs: []*input{fat},
	local: `cp -r $IN/fat files`, writes: true, verbs: true, shape: longFat, only: alone, show: showFill,
}, {
	name: "fill-get", about: "they are fetched with `get`", inputs: []*input{fat},
	seed: `cp -r $IN/fat files`, verbs: true, shape: longFat, only: alone, show: showFill,
}, {
	name: "stat-up", about: "the longest `stat` while 4 MiB are written; home link", inputs: []*input{bulk},
	seed: `mkdir probes`, act: `head -c 4M $IN/bulk/data >data`, check: `cksum data`, shape: rig.Home, only: mounts,
	probe: longestStat, show: showTime,
}, {
	name: "stat-down", about: "the longest `stat` while 16 MiB are read", inputs: []*input{bulk},
	seed: `mkdir probes; cp $IN/bulk/data .`, act: `cksum data`, shape: rig.Home, only: mounts,
	probe: longestStat, show: showTime,
},
	smallWrites("write-small", "open, write 4 KiB in the middle, and close, on a file of 1 MiB; loopback", 1<<20, false),
	smallWrites("write-large", "the same on a file of 1 GiB", 1<<30, false),
	smallWrites("append-small", "open, append 4 KiB, and close, on a file of 1 MiB", 1<<20, true),
	smallWrites("append-large", "the same on a file of 1 GiB", 1<<30, true),
}}

func smallWrites(name, about string, size int, appending bool) *workload {
	where := fmt.Sprintf("seek=$((%d + 3 * i))", size/2/4096)
	if appending {
		where = "oflag=append"
	}
	return &workload{
		name: name, about: about, inputs: []*input{huge, bulk}, writes: true, only: alone,
		seed: fmt.Sprintf(`head -c %d $IN/huge/data >data`, size),
		act:  fmt.Sprintf(`for i in {1..%d}; do dd if=$IN/bulk/data of=data bs=4096 count=1 skip=$i %s conv=notrunc status=none; done`, repeats, where),
		show: func(r result) string { return showSeconds(r.Seconds / repeats) },
	}
}

func showTime(r result) string { return showSeconds(r.Seconds) }

func showFill(r result) string {
	return fmt.Sprintf("%.0f%% of the link", 100*8*fatSize/r.Seconds/fatRate)
}

// longestStat makes one new file after another on the server, and calls stat
// on the client until it shows. So no cache can give all the answers.
func longestStat(s *scene) (longest time.Duration) {
	name, seen := "", 0
	for {
		if name == "" {
			name = fmt.Sprintf("/probes/%d", seen)
			rig.WriteFile(s.t, s.export+name, "")
		}
		select {
		case <-s.acted:
			if seen == 0 {
				s.t.Errorf("no new file showed during the transfer")
			}
			return longest
		case <-time.After(100 * time.Millisecond):
		}
		began := time.Now()
		_, err := os.Stat(s.dir + name)
		if longest = max(longest, time.Since(began)); !errors.Is(err, fs.ErrNotExist) {
			must(s.t, err)
			name, seen = "", seen+1
		}
	}
}
