package addrlist

import (
	"slices"
	"testing"
)

func TestSplit(t *testing.T) {
	for text, want := range map[string][]string{
		"tls!a!5640,tls!b!5640": {"tls!a!5640", "tls!b!5640"},
		"TCP!a,b:565,tcp!::1!9": {"TCP!a", "b:565", "tcp!::1!9"},
		"tls!a":                 {"tls!a"},
		"unix!/a,tcp!b":         {"unix!/a,tcp!b"},
		"a:/x,b:/x":             {"a:/x,b:/x"},
		"tls!a,tcp!b":           nil,
		"tls!a,b":               nil,
		"tcp!a,b:/x":            nil,
		"tcp!a,":                nil,
		"tcp!a,tcp!b!port":      nil,
	} {
		got, err := Split(text)
		if !slices.Equal(got, want) || (err == nil) != (want != nil) {
			t.Errorf("Split(%q) = %q, %v; want %q", text, got, err, want)
		}
	}
}
