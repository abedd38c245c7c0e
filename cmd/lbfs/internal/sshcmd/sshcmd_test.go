//go:build linux

package sshcmd

import (
	"os"
	"slices"
	"strings"
	"testing"
)

func TestAbsoluteChangesOnlyTheNamesOfFiles(t *testing.T) {
	dir := t.TempDir()
	t.Chdir(dir)
	t.Setenv("PATH", "")
	for _, file := range []string{"me", "secret", "ssh", "proxy"} {
		if err := os.WriteFile(file, nil, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for given, want := range map[string]string{
		`ssh -l me -J me -Cikey -F ../config`:    `ssh -l me -J me -Ci@/key -F @/../config`,
		`ssh -F none -i ~/key -i /key -S %d/s`:   `ssh -F none -i ~/key -i /key -S %d/s`,
		`ssh -o 'UserKnownHostsFile a ~/b'`:      `ssh -o 'UserKnownHostsFile="@/a" "~/b"'`,
		`ssh '-oIdentityFile="a b"' -o User=me`:  `ssh '-oIdentityFile="@/a b"' -o User=me`,
		`ssh -o 'ProxyCommand=./proxy %h' -i`:    `ssh -o 'ProxyCommand=@/proxy %h' -i`,
		`sshpass -f secret ssh -p 22`:            `sshpass -f @/secret ssh -p 22`,
		`sshpass -p secret ssh -o IdentityFile=`: `sshpass -p secret ssh -o IdentityFile=`,
	} {
		command, _ := Parse(given)
		wanted, _ := Parse(strings.ReplaceAll(want, "@", dir))
		if got := command.Absolute(); !slices.Equal(got, wanted) {
			t.Errorf("%s: got %q, want %q", given, got, wanted)
		}
	}
}
