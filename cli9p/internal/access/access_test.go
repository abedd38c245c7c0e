package access

import (
	"encoding/binary"
	"testing"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

func listOf(entries ...entry) []byte {
	le := binary.LittleEndian
	list := le.AppendUint32(nil, 2)
	for _, e := range entries {
		list = le.AppendUint32(le.AppendUint16(le.AppendUint16(list, uint16(e.tag)), uint16(e.perm)), e.id)
	}
	return list
}

func TestTheFirstClassThatMatchesDecides(t *testing.T) {
	user := &User{UID: 10, Groups: []p9.GID{20, 21}}
	for name, test := range map[string]struct {
		file    record.Attr
		acl     []byte
		allowed p9.FileMode
	}{
		"the owner, though others may do more": {file: record.Attr{UID: 10, Mode: 0o477}, allowed: Read},
		"a second group":                       {file: record.Attr{GID: 21, Mode: 0o757}, allowed: Read | Exec},
		"others":                               {file: record.Attr{Mode: 0o772}, allowed: Write},
		"a named user, within the mask": {
			file: record.Attr{Mode: 0o747}, acl: listOf(entry{namedUser, 6, 10}, entry{tag: owningGroup}), allowed: Read,
		},
		"a named group that forbids": {
			file: record.Attr{Mode: 0o777}, acl: listOf(entry{tag: owningGroup, perm: 7}, entry{namedGroup, 0, 20}),
		},
		"a list whose mask is empty": {file: record.Attr{Mode: 0o704}, acl: listOf(entry{namedUser, 0, 10}), allowed: Read},
		"a list that is cut short":   {file: record.Attr{Mode: 0o774}, acl: listOf(entry{namedUser, 0, 10})[:9], allowed: Read},
	} {
		for _, want := range []p9.FileMode{Read, Write, Exec} {
			if got := user.May(&test.file, test.acl, want); got != (test.allowed&want != 0) {
				t.Errorf("%s: permission %o gives %v", name, want, got)
			}
		}
	}
}

func TestRootRunsOnlyWhatSomebodyMay(t *testing.T) {
	root := &User{}
	closed := &record.Attr{UID: 1, Mode: p9.ModeRegular}
	if !root.May(closed, nil, Read|Write) || root.May(closed, nil, Exec) {
		t.Error("root must read and write a file of mode 0, and not run it")
	}
	if !root.May(&record.Attr{UID: 1, Mode: p9.ModeDirectory}, nil, Exec) {
		t.Error("root cannot search a folder of mode 0")
	}
}

func TestADefaultListTakesThePlaceOfTheUmask(t *testing.T) {
	list := listOf(entry{tag: owningUser, perm: 7}, entry{tag: owningGroup, perm: 4}, entry{tag: mask, perm: 7}, entry{tag: other})
	if got := NewMode(0o666, 0o077, list); got != 0o660 {
		t.Errorf("with a list, the mode is %o", got)
	}
	if got := NewMode(0o666, 0o077, nil); got != 0o600 {
		t.Errorf("without one, the mode is %o", got)
	}
}
