package keys

import (
	"slices"
	"strings"
	"testing"
)

func TestParseGroup(t *testing.T) {
	a, b := Public{1}, Public{2}
	first := a.String() + " name=a addr=tls!host!5641"
	members, err := ParseGroup([]byte("\ufeff# friends\r\n" + first + " # here\r\r" + b.String() + "\tname='b c'\n" + first))
	if want := []Member{{a, "a", "tls!host!5641"}, {b, "b c", ""}}; err != nil || !slices.Equal(members, want) {
		t.Errorf("got %v, %v", members, err)
	}
	for options, want := range map[string]string{
		"":                          "no name",
		"name=a":                    "name is on line 1",
		"name=b addr=tls!host!5641": "address is on line 1",
		"name=b addr=host:5641":     "tls!host!5641",
		"name=b addr=tls!*!5641":    "tls!host!5641",
		"name=b,addr=tls!h!1":       "another option",
		"name=b read-only":          "unknown option",
	} {
		_, err := ParseGroup([]byte(first + "\n" + b.String() + " " + options))
		if err == nil || !strings.HasPrefix(err.Error(), "line 2: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", options, err, want)
		}
	}
}

func FuzzGroupAdmitsItsMembers(f *testing.F) {
	f.Add([]byte(Public{1}.String() + " name=a addr=tls!host!5641\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		members, err := ParseGroup(data)
		if admitted, problems := ParseAuthorized(data); err == nil && len(admitted) != len(members) {
			t.Errorf("%d members, and %d are admitted: %v", len(members), len(admitted), problems)
		}
	})
}
