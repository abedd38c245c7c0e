package deflated

// A deflater is the reverse of an inflater. A form may have come from the other
// end, so it trusts nothing in it; but a wrong form may give wrong bytes.
type deflater struct {
	frame   cursor
	matches cursor
	text    []byte
	out     bitWriter

	at      int // in text
	next    match
	ranker  ranker
	dynamic codes
}

type match struct{ at, length, distance int }

// stream returns the bytes that have a form, if they are size long.
func (d *deflater) stream(form []byte, size int) ([]byte, bool) {
	parts := cursor{rest: form}
	d.frame = cursor{rest: parts.bytes()}
	d.matches = cursor{rest: parts.bytes()}
	d.text = parts.rest
	d.out = bitWriter{data: make([]byte, 0, min(size, 2*len(form))+8)}
	d.at = 0
	d.next = match{}
	d.ranker.reset()
	d.readMatch()

	var chunks []int
	for n := d.frame.number(); n > 0 && !d.frame.failed; n-- {
		if len(chunks)*chunkOverhead > size {
			return nil, false
		}
		chunks = append(chunks, d.frame.number())
	}
	for {
		d.out.data = append(d.out.data, d.frame.bytes()...)
		if d.frame.byte() == 0 {
			break
		}
		if !d.blocks(size) {
			return nil, false
		}
	}
	stream := splitChunks(d.out.data, chunks)
	return stream, len(stream) == size && !d.frame.failed && !d.matches.failed
}

// readMatch moves on to the next match. After the last, that is an empty one at the end of the text.
func (d *deflater) readMatch() {
	item := d.matches.number()
	m := match{at: d.next.at + d.next.length + item>>2}
	d.next = match{at: len(d.text)}
	if item&3 == noMatch {
		return
	}
	m.length = minMatch + int(d.matches.byte())
	if d.matches.failed || m.at+m.length > len(d.text) {
		d.matches.fail()
		return
	}
	switch item & 3 {
	case byNearest:
		m.distance = d.ranker.distance(d.text, m.at, m.length, 0)
	case byRank:
		m.distance = d.ranker.distance(d.text, m.at, m.length, d.matches.number())
	case byDistance:
		m.distance = d.matches.number()
	}
	if m.distance == 0 || m.distance > window {
		d.matches.fail()
		return
	}
	d.next = m
}

// blocks writes up to the end of the final block, unless that is past limit.
func (d *deflater) blocks(limit int) bool {
	for !d.frame.failed && len(d.out.data) <= limit {
		head := int(d.frame.byte())
		d.out.put(head&7, 3)
		ok := false
		switch head >> 1 {
		case storedBlock:
			ok = d.stored()
		case fixedBlock:
			ok = d.symbols(fixedCodes())
		case dynamicBlock:
			ok = d.header() && d.symbols(&d.dynamic)
		}
		if !ok {
			return false
		}
		if head&1 != 0 {
			d.out.pad(d.frame.byte())
			return true
		}
	}
	return false
}

func (d *deflater) stored() bool {
	d.out.pad(d.frame.byte())
	n := d.frame.number()
	if n > 0xffff || d.at+n > d.next.at {
		return false
	}
	d.out.put(n, 16)
	d.out.put(n^0xffff, 16)
	d.out.data = append(d.out.data, d.text[d.at:d.at+n]...)
	d.at += n
	return true
}

func (d *deflater) header() bool {
	r := bitReader{data: d.frame.bytes()}
	if !d.dynamic.readHeader(&r) {
		return false
	}
	d.out.copyBits(&bitReader{data: r.data}, r.at)
	return true
}

func (d *deflater) symbols(c *codes) bool {
	end := d.at + d.frame.number()
	if end > len(d.text) {
		return false
	}
	for d.at < end {
		if d.at < d.next.at {
			c.literals.write(&d.out, int(d.text[d.at]))
			d.at++
			continue
		}
		c.writeMatch(&d.out, d.next.length, d.next.distance)
		d.at += d.next.length
		d.readMatch()
	}
	c.literals.write(&d.out, endOfBlock)
	return d.at == end
}
