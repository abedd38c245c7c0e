package srv_test

import (
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hugelgupf/p9/p9"

	. "github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/srv"
)

// randomRequest names few fids, so that requests get in each other's way.
func randomRequest(r *rand.Rand, tag Tag) Message {
	a, b := Fid(r.IntN(4)), Fid(r.IntN(4))
	name := []string{"hello", "sub", "..", "mail", "mail", "slow", "panic", "full"}[r.IntN(8)]
	walk, open := &Twalk{Fid: a, NewFid: b, Names: []string{name}}, &Tlopen{Fid: a, Flags: p9.ReadWrite}
	requests := []Message{
		&Tattach{Fid: a, Afid: NoFid}, walk, walk, walk, open, open, &Twalk{Fid: a, NewFid: b},
		&Tread{Fid: a, Count: 9}, &Twrite{Fid: a, Data: []byte("x")}, &Tgetattr{Fid: a}, &Tsetattr{Fid: a},
		&Tclunk{Fid: a}, &Tclunk{Fid: a}, &Tremove{Fid: a}, &Tlcreate{Fid: a, Name: "new"}, &Treaddir{Fid: a, Count: 99},
		&Trename{Fid: a, Dir: b, Name: "moved"}, &Tlink{Dir: a, Fid: b, Name: "linked"},
		&Txattrwalk{Fid: a, NewFid: b}, &Txattrcreate{Fid: a, Name: "user.a", Size: 1},
		&Tflush{OldTag: Tag(r.IntN(int(tag) + 1))},
	}
	return requests[r.IntN(len(requests))]
}

// Whatever a burst holds, each request gets at most one reply, flushing all of
// it ends it, and no file is left open.
func FuzzBurstOfRequestsEndsCleanly(f *testing.F) {
	for seed := range uint64(100) {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, seed uint64) {
		synctest.Test(t, func(t *testing.T) {
			const n = 200
			r := rand.New(rand.NewPCG(seed, 0))
			c := attachTo(t, startServer(t, newMemFS(), srv.Options{}), bothVersions[seed%2])
			for tag := range Tag(n) {
				c.send(Bulk, tag, randomRequest(r, tag))
			}
			time.Sleep(time.Duration(r.IntN(2)) * time.Second)
			if r.IntN(4) == 0 {
				return // a disconnect in the middle
			}
			for tag := range Tag(n) {
				c.send(Bulk, n+tag, &Tflush{OldTag: tag})
			}
			over := map[Tag]bool{}
			for flushes := 0; flushes < n; {
				a := c.next()
				if over[a.Tag] {
					t.Fatalf("tag %d was over, and got %s", a.Tag, Format(a.Message))
				}
				if over[a.Tag] = true; a.Tag >= n {
					over[a.Tag-n] = true
					flushes++
				}
			}
		})
	})
}
