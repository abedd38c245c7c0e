package backup

import (
	"bytes"
	"testing"

	"github.com/lbfs9p/lbfs/backup/internal/codec"
	"github.com/lbfs9p/lbfs/backup/internal/ledger"
	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/backup/internal/secret"
	"github.com/lbfs9p/lbfs/backup/internal/tree"
	"github.com/lbfs9p/lbfs/backup/internal/wire"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

// samples returns one of everything that is stored or sent.
func samples() []codec.Value {
	owner := keys.Public{1}
	id := pack.ID{2}
	label := pack.Label{Owner: owner, ID: id, Degree: 3, Signature: [64]byte{4}}
	content := tree.Content{Size: 9, Depth: 1, Pieces: []tree.Piece{{ID: secret.ChunkID{5}, Len: 6}, {Len: 1 << 40}}}
	folder := tree.Entry{Name: "a", Mode: 0o40755, UID: 7, GID: 8, Implied: true, Content: content}
	packs := pack.Inventory{id: {ID: id, Size: 8392, Degree: 2}}
	return []codec.Value{
		&pack.Index{Kind: pack.Tree, Runs: []pack.Run{{Stored: 300, Chunks: []pack.Chunk{{ID: secret.ChunkID{5}, Len: 6}}}}},
		&tree.Listing{
			folder,
			{Name: "b", Mode: 0o100644, Modified: tree.Time{Sec: -1, Nsec: 2}, Xattrs: []tree.Xattr{{Name: "user.x", Value: "y"}}, Content: content, Holes: 8, Inode: 3},
			{Name: "c", Mode: 0o120777, Target: "b", Linked: true, Device: 4},
			{Name: "d", Mode: 0o20600, Rdev: 259},
		},
		&tree.Snapshot{Sequence: 1, Host: "h", Sources: []tree.Origin{{Path: "/a", Name: "a"}}, Degree: 2, Files: 3, Bytes: 4, Skipped: 5, Root: folder, Packs: pack.Filter{6, 700}},
		&ledger.Record{Kind: ledger.Notice, Expires: 1e9, Seen: 2, Degree: 5, Retires: []ledger.ID{{3}}, Body: []byte("body")},
		&ledger.Record{Kind: ledger.Tombstone, Generation: 3, Packs: []pack.ID{id}, Spared: []ledger.ID{{4}}},
		&wire.Report{Offer: 1, Used: 2, Stuck: true, Awaited: []keys.Public{owner}, Accounts: []wire.Account{{Owner: owner, Used: 3, Room: 4, Packs: packs}}},
		&wire.SurveyRequest{Everyone: true},
		&wire.StoreRequest{Label: label, Sealed: []byte("sealed")},
		&wire.PullRequest{Label: label, Size: 5, From: []keys.Public{owner}},
		&wire.ReadRequest{Owner: owner, ID: id, Spans: []pack.Span{{Off: 1, Len: 2}}},
		&wire.ReadReply{Label: label, Data: []byte("data")},
		&wire.ProveRequest{Owner: owner, ID: id, Nonce: [16]byte{6}},
		&wire.PublishRequest{Owner: owner, Records: [][]byte{{7}}},
		&wire.RecordsRequest{Owner: owner, Have: []ledger.ID{{8}}},
		&wire.RecordsReply{Records: [][]byte{{7}}, Want: []ledger.ID{{8}}},
		&wire.ReclaimRequest{Offer: 9},
		&wire.Refusal{Full: true, Reason: "why"},
	}
}

// FuzzDecoders holds every decoder to this: it does not panic, and what it
// accepts comes through another encoding unchanged.
func FuzzDecoders(f *testing.F) {
	for i, sample := range samples() {
		f.Add(uint8(i), codec.Append(nil, sample))
	}
	f.Fuzz(func(t *testing.T, kind uint8, data []byte) {
		i := int(kind) % len(samples())
		first, second := samples()[i], samples()[i]
		if codec.Decode(data, first) != nil {
			return
		}
		encoded := codec.Append(nil, first)
		if err := codec.Decode(encoded, second); err != nil || !bytes.Equal(codec.Append(nil, second), encoded) {
			t.Errorf("%T does not come back: %v", first, err)
		}
	})
}

func TestAListingNeverLeadsOut(t *testing.T) {
	for _, names := range [][]string{{".."}, {"."}, {""}, {"a/b"}, {"a\x00"}, {"a", "a"}} {
		var listing tree.Listing
		for _, name := range names {
			listing = append(listing, tree.Entry{Name: name, Mode: 0o100644})
		}
		if codec.Decode(codec.Append(nil, &listing), new(tree.Listing)) == nil {
			t.Errorf("%q is accepted", names)
		}
	}
}
