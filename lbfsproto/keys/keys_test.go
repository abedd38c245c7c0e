package keys

import (
	"encoding/pem"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

var (
	keyA, keyB = Public{1}, Public{2}
	spell      = strings.NewReplacer("<A>", keyA.String(), "<B>", keyB.String()).Replace
)

const sample = "# who may connect\n\n<A> name=laptop # all of it\n  <B>\tread-only subtree=\"/café au lait/#1/\"\n"

func TestAuthorizedKeysReadTheSameHoweverSaved(t *testing.T) {
	want := map[Public]Entry{keyA: {Name: "laptop"}, keyB: {Subtree: "café au lait/#1", ReadOnly: true}}
	text := spell(sample)
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	for name, text := range map[string]string{
		"plain":            text,
		"BOM":              "\ufeff" + text,
		"CRLF":             strings.ReplaceAll(text, "\n", "\r\n"),
		"CR":               strings.ReplaceAll(text, "\n", "\r"),
		"UTF-16":           utf16,
		"no final newline": strings.TrimSpace(text),
		"joined by cat":    "\ufeff" + text + "\ufeff" + text,
		"Latin-1 comment":  "# caf\xe9\n" + text,
	} {
		if got, problems := ParseAuthorized([]byte(text)); !maps.Equal(got, want) || problems != nil {
			t.Errorf("%s: got %v, %v", name, got, problems)
		}
	}
}

func TestMalformedLineNeverWidensAccess(t *testing.T) {
	for text, line := range map[string]string{
		"<A> readonly":                  "line 2",
		"<A> read-only=no":              "line 2",
		"<A> me@laptop":                 "line 2",
		"<A> subtree=":                  "line 2",
		"<A> subtree = a":               "line 2",
		"<A> subtree=a b":               "line 2",
		"<A> subtree=\"a":               "line 2",
		"<A> subtree=a/..":              "line 2",
		"<A> subtree=a subtree=/":       "line 2",
		"<A> subtree=a,read-only":       "line 2",
		"<A> name=x,subtree=a":          "line 2",
		"<A> name=x,readonly":           "line 2",
		"<A> name=\"x read-only\"":      "line 2",
		"<A> name=read-only":            "line 2",
		"<A> subtree=caf\xe9":           "line 2",
		"read-only <A>":                 "line 2",
		"<A>,read-only":                 "line 2",
		"<A>\n\n  read-only":            "line 4",
		"<A> read-only\n<A>":            "line 3",
		"<A>\n<A> subtree":              "line 3",
		"<A> subtree\n<A>":              "line 2",
		"<A>\r\n<A> read-only\r\n<A>\n": "line 3",
	} {
		got, problems := ParseAuthorized([]byte(spell("<B>\n" + text)))
		if !maps.Equal(got, map[Public]Entry{keyB: {}}) {
			t.Errorf("%q: admitted %v, want only the key of line 1", text, got)
		}
		if len(problems) != 1 || !strings.HasPrefix(problems[0].Error(), line+":") {
			t.Errorf("%q: got %v, want one problem at %s", text, problems, line)
		}
	}
}

func FuzzAuthorized(f *testing.F) {
	f.Add(spell(sample))
	f.Add(" subtree=a/./b")
	f.Fuzz(func(t *testing.T, tail string) {
		got, _ := ParseAuthorized([]byte(spell("<A> read-only\n<B>") + tail))
		if entry, ok := got[keyA]; ok && !entry.ReadOnly {
			t.Errorf("%q lets a read-only key write", tail)
		}
		for _, entry := range got {
			if entry.Subtree != "" && !filepath.IsLocal(entry.Subtree) {
				t.Errorf("%q gives subtree %q", tail, entry.Subtree)
			}
		}
	})
}

func TestPrivateKeyIsKeptPrivateAndNeverReplaced(t *testing.T) {
	file := filepath.Join(t.TempDir(), "key")
	key := Generate()
	if err := key.Save(file); err != nil {
		t.Fatal(err)
	}
	if err := Generate().Save(file); !errors.Is(err, os.ErrExist) {
		t.Errorf("saving over a key: %v", err)
	}
	if got, err := Load(file); err != nil || got.Public() != key.Public() {
		t.Errorf("the key did not come back: %v", err)
	}
	if err := os.Chmod(file, 0o644); err != nil {
		t.Fatal(err)
	}
	if _, err := Load(file); err == nil || !strings.Contains(err.Error(), "chmod 600") {
		t.Errorf("loading a key that all can read: %v", err)
	}
}

// Keys stand in users' files, so every release must read and spell them alike.
func TestTheFormatOfAKeyIsFixed(t *testing.T) {
	const public = "ed25519:O2onvM62pC1io6jQKm8Nc2UyFXcd4kOmOsBIoYtZ2ik"
	zeroSeed := append([]byte("\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20"), make([]byte, 32)...)
	file := filepath.Join(t.TempDir(), "key")
	if err := os.WriteFile(file, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: zeroSeed}), 0o600); err != nil {
		t.Fatal(err)
	}
	key, err := Load(file)
	if err != nil {
		t.Fatal(err)
	}
	if parsed, err := ParsePublic(public); key.Public().String() != public || parsed != key.Public() {
		t.Errorf("the key is %s, and its text reads as %s (%v)", key.Public(), parsed, err)
	}
}
