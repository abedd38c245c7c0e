package units

import (
	"testing"
	"time"
)

func TestSizesAsPeopleTypeThem(t *testing.T) {
	for text, want := range map[string]Size{
		"0": 0, "4096": 4096, "010": 10, "12B": 12, "10G": 10 << 30, "10g": 10 << 30, "10GiB": 10 << 30, " 10 Gi ": 10 << 30,
		"1.5G": 3 << 29, ".5k": 512, "10GB": 10e9, "2T": 2 << 40, "9223372036854775807": 1<<63 - 1,
	} {
		var got, again Size
		if err := got.Set(text); err != nil || got != want {
			t.Errorf("%q is %d, %v; want %d", text, got, err, want)
		}
		if err := again.Set(got.String()); err != nil || again != got {
			t.Errorf("%d prints as %q, which is %d, %v", got, got, again, err)
		}
	}
	for _, text := range []string{"", "G", "-1", "1,5G", "1.5", "10X", "10Gx", "1G2M", "1e3", "9000P", "1µ", "0x10"} {
		var got Size
		if got.Set(text) == nil {
			t.Errorf("%q was taken for %d", text, got)
		}
	}
}

func TestDurationsAsPeopleTypeThem(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "30": 30 * time.Second, "0.5": time.Second / 2, "30S": 30 * time.Second, "250ms": time.Second / 4,
		"2 min": 2 * time.Minute, "1h 30m": 90 * time.Minute, "1.5h": 90 * time.Minute, "2 days": 48 * time.Hour,
	} {
		var got Duration
		if err := got.Set(text); err != nil || time.Duration(got) != want {
			t.Errorf("%q is %v, %v; want %v", text, got, err, want)
		}
	}
	for _, text := range []string{"", "s", "-1s", "1m30", "1,5s", "1:30", "3 months", "999999d"} {
		var got Duration
		if got.Set(text) == nil {
			t.Errorf("%q was taken for %v", text, got)
		}
	}
}
