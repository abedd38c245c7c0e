package backup

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/backup/internal/codec"
	"github.com/lbfs9p/lbfs/backup/internal/ledger"
	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/backup/internal/wire"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func TestEncodingsAreThoseOfVersionOne(t *testing.T) {
	var got strings.Builder
	for _, sample := range samples() {
		fmt.Fprintf(&got, "%T %x\n", sample, codec.Append(nil, sample))
	}
	if want := must(os.ReadFile("testdata/v1/encodings.txt")); got.String() != string(want) {
		t.Errorf("got:\n%s", &got)
	}
}

// A pinned is a running holder on a copy of a folder that version 1 wrote.
type pinned struct {
	dir                   string
	holder                keys.Member
	owner, member, friend keys.Private // the friend is a holder too
}

func startPinned(t *testing.T) *pinned {
	p := &pinned{dir: t.TempDir(), member: keys.Generate(), friend: keys.Generate()}
	holderKey := keys.Generate()
	free := must(net.Listen("tcp", "127.0.0.1:0"))
	free.Close()
	p.holder = keys.Member{Key: holderKey.Public(), Name: "holder", Addr: fmt.Sprint("tls!127.0.0.1!", free.Addr().(*net.TCPAddr).Port)}
	err := errors.Join(os.CopyFS(p.dir, os.DirFS("testdata/v1")), os.Chmod(p.dir+"/key", 0o600), holderKey.Save(p.dir+"/holder-key"))
	p.owner = must(keys.Load(p.dir + "/key"))
	group := fmt.Sprintf("%s name=owner\n%s name=member\n%s name=holder addr=%s\n%s name=friend addr=tls!127.0.0.2!%d\n",
		p.owner.Public(), p.member.Public(), p.holder.Key, p.holder.Addr, p.friend.Public(), free.Addr().(*net.TCPAddr).Port)
	if err := errors.Join(err, os.WriteFile(p.dir+"/group", []byte(group), 0o600)); err != nil {
		t.Fatal(err)
	}
	holder := must(OpenHolder(HolderOptions{
		Dir: p.dir + "/holder", KeyFile: p.dir + "/holder-key", GroupFile: p.dir + "/group", Space: 1 << 30,
		Interval: time.Hour, Patience: time.Hour, Scrub: time.Hour, Timeout: time.Minute, Log: slog.New(slog.DiscardHandler),
	}))
	ended := make(chan error, 1)
	go func() { ended <- holder.Run(t.Context()) }()
	t.Cleanup(func() {
		if err := <-ended; err != nil {
			t.Error(err)
		}
	})
	for client := p.client(t, p.owner); len(ended) == 0; time.Sleep(10 * time.Millisecond) {
		if _, err := client.Survey(t.Context(), nil, false); err == nil {
			break
		}
	}
	return p
}

func (p *pinned) client(t *testing.T, key keys.Private) *wire.Client {
	client := must(wire.NewDialer(key, time.Minute)).Client(p.holder)
	context.AfterFunc(t.Context(), client.Close)
	return client
}

func TestWhatVersionOneStoredIsRestored(t *testing.T) {
	p := startPinned(t)
	owner := must(Open(Options{KeyFile: p.dir + "/key", GroupFile: p.dir + "/group", CacheHome: t.TempDir(), Timeout: time.Minute}))
	defer owner.Close()
	if snapshots := must(owner.Snapshots(t.Context())); len(snapshots) != 1 {
		t.Errorf("of two snapshots, one was forgotten; got %v", snapshots)
	}
	out := t.TempDir()
	must(owner.Restore(t.Context(), RestoreOptions{Snapshot: "latest", Target: out}))
	var want strings.Builder
	for i := range 30000 {
		fmt.Fprintln(&want, i+1)
	}
	if got := must(os.ReadFile(out + "/data/link")); string(got) != want.String() {
		t.Errorf("got %d bytes: %.20q", len(got), got)
	}
	if status := must(owner.Status(t.Context())); status.Holders[0].Offered != 1<<20 {
		t.Errorf("the offer that reclaim set is lost: %+v", status)
	}
}

func TestAHolderGuardsEachOwnersPacks(t *testing.T) {
	p := startPinned(t)
	ctx := t.Context()
	owner := p.owner.Public()
	account := must(p.client(t, p.owner).Survey(ctx, nil, false)).Account(owner)
	held := account.Packs.Sorted()[0]
	member, friend := p.client(t, p.member), p.client(t, p.friend)
	if seen := must(member.Survey(ctx, nil, true)).Account(owner); len(seen.Packs) > 0 || seen.Used == 0 {
		t.Errorf("a member sees %+v", seen)
	}

	junk := []byte("junk")
	forgedLabel := pack.NewLabel(p.friend, pack.IDOf(junk), pack.HeaderSumOf(junk), 1)
	forgedLabel.Owner = owner
	tombstone := ledger.Record{Kind: ledger.Tombstone, Generation: 1 << 62, Packs: []pack.ID{held.ID}}.Sign(p.friend)
	for what, err := range map[string]error{
		"a member reads a pack":    member.Call(ctx, &wire.ReadRequest{Owner: owner, ID: held.ID}, new(wire.ReadReply)),
		"a member reads records":   member.Call(ctx, &wire.RecordsRequest{Owner: owner}, new(wire.RecordsReply)),
		"a holder plants a pack":   friend.Store(ctx, forgedLabel, junk, nil),
		"a holder replaces a pack": friend.Store(ctx, pack.Label{Owner: owner, ID: held.ID, Degree: 9}, junk, nil),
		"a holder deletes a pack":  friend.Call(ctx, &wire.PublishRequest{Owner: owner, Records: [][]byte{tombstone.Raw}}, wire.Done{}),
		"a holder reclaims for it": friend.Call(ctx, &wire.ReclaimRequest{}, wire.Done{}),
	} {
		if !wire.IsRefusal(err) {
			t.Errorf("%s: got %v", what, err)
		}
	}
	if now := must(friend.Survey(ctx, nil, true)).Account(owner); now.Ledger != account.Ledger || !maps.Equal(now.Packs, account.Packs) {
		t.Errorf("the account was %+v, and is %+v", account, now)
	}
}
