package record

import (
	"reflect"
	"testing"
)

// survives checks that whatever decodes can be encoded, and then decodes to the same.
func survives[T any](t *testing.T, b []byte, decode func([]byte) (T, error), encode func(T) ([]byte, error)) {
	first, err := decode(b)
	if err != nil {
		return
	}
	if b, err = encode(first); err != nil {
		t.Fatalf("%+v decoded, but does not encode: %v", first, err)
	}
	if second, err := decode(b); err != nil || !reflect.DeepEqual(first, second) {
		t.Fatalf("%+v became %+v: %v", first, second, err)
	}
}

func FuzzCall(f *testing.F) {
	for _, r := range append(samples(), revision2Samples()...) {
		call, _ := encoded(f, r)
		f.Add(call)
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		survives(t, b, DecodeCall, func(call []Record) ([]byte, error) { return EncodeCall(call...) })
	})
}

func FuzzReply(f *testing.F) {
	for _, r := range append(samples(), revision2Samples()...) {
		_, reply := encoded(f, r)
		f.Add(uint8(r.kind()), reply)
	}
	f.Fuzz(func(t *testing.T, k uint8, b []byte) {
		if mk := makers[kind(k)]; mk != nil {
			survives(t, b, func(b []byte) (Record, error) {
				r := mk()
				return r, DecodeReply(b, r)
			}, func(r Record) ([]byte, error) { return AppendReply(nil, []Record{r}, nil) })
		}
	})
}

func FuzzEvents(f *testing.F) {
	b, _ := EncodeEvents(events)
	f.Add(b)
	f.Fuzz(func(t *testing.T, b []byte) { survives(t, b, DecodeEvents, EncodeEvents) })
}

func FuzzEntries(f *testing.F) {
	b, _ := EncodeEntries(page.Entries)
	f.Add(b)
	f.Fuzz(func(t *testing.T, b []byte) { survives(t, b, DecodeEntries, EncodeEntries) })
}
