package dial

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/hello"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

func dialTLS(ctx context.Context, a lbfsproto.Addr, opts Options) (net.Conn, error) {
	config, err := tlsConfig(opts)
	if err != nil {
		return nil, permanentError{err}
	}
	raw, err := dialTCP(ctx, a)
	if err != nil {
		return nil, err
	}
	conn := tls.Client(raw, config)
	stop := context.AfterFunc(ctx, func() { raw.Close() })
	if err = conn.Handshake(); err == nil {
		// In TLS 1.3 our handshake ends before the server has seen our key.
		err = hello.ReadVerdict(conn)
	} else if _, plain := errors.AsType[tls.RecordHeaderError](err); plain {
		err = permanentf("the server does not speak TLS; check the port, or use tcp!")
	} else if !Permanent(err) {
		err = fmt.Errorf("TLS handshake: %w; check that the server listens on a tls! address", explain(err))
	}
	if !stop() {
		err = fmt.Errorf("TLS handshake: %w", ctx.Err())
	}
	if err != nil {
		raw.Close()
		return nil, err
	}
	return tlsConn{conn}, nil
}

// tlsConn closes without TLS's farewell, which waits on a silent link.
// 9P's own framing shows a stream that was cut short.
type tlsConn struct{ *tls.Conn }

func (c tlsConn) Close() error { return c.NetConn().Close() }

func tlsConfig(opts Options) (*tls.Config, error) {
	key, err := keys.Load(opts.KeyFile)
	if err != nil {
		return nil, err
	}
	cert, err := key.Certificate()
	if err != nil {
		return nil, err
	}
	pins, err := loadPins(opts.ServerKey)
	if err != nil {
		return nil, fmt.Errorf("--server-key: %w", err)
	}
	return &tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{cert},
		// Full records from the start: each costs 22 bytes.
		DynamicRecordSizingDisabled: true,
		// The pinned key takes the place of certificate authorities.
		InsecureSkipVerify: true,
		VerifyConnection:   func(state tls.ConnectionState) error { return checkPin(state, pins) },
	}, nil
}

func checkPin(state tls.ConnectionState, pins map[keys.Public]keys.Entry) error {
	key, err := keys.Peer(state)
	if err != nil {
		return permanentf("%w, so it is not an lbfs server; check the port", err)
	}
	if _, ok := pins[key]; ok {
		return nil
	}
	if len(pins) == 0 {
		return permanentf("the server's key is not pinned; if `lbfs keygen` on the server prints the same key, pass --server-key %s or set $LBFS_SERVER_KEY", key)
	}
	return permanentf("the server's key is %s, not the pinned one, so this may be another machine; change --server-key only if `lbfs keygen` on the server prints this key", key)
}

func loadPins(keyOrFile string) (map[keys.Public]keys.Entry, error) {
	if keyOrFile == "" {
		return nil, nil
	}
	if text := strings.TrimSpace(keyOrFile); keys.IsPublic(text) {
		key, err := keys.ParsePublic(text)
		return map[keys.Public]keys.Entry{key: {}}, err
	}
	data, err := os.ReadFile(keyOrFile)
	if err != nil {
		return nil, fmt.Errorf("%q is neither a key (ed25519:...) nor a file that can be read", keyOrFile)
	}
	pins, problems := keys.ParseAuthorized(data)
	if len(problems) > 0 {
		return nil, fmt.Errorf("%s: %w", keyOrFile, problems[0])
	}
	return pins, nil
}
