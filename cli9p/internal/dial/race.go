package dial

import (
	"context"
	"fmt"
	"sync"
)

// Race calls connect for all addresses at once, so that a silent one delays no
// other. It returns the first connection, or else all the errors.
//
// Once there is a winner, the context of each call ends. Race waits for them
// all, and hands to discard whatever else they have made.
func Race[C any](ctx context.Context, addrs []string, connect func(ctx context.Context, addr string) (C, error), discard func(C)) (C, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	winner := make(chan C, 1)
	errs := make([]error, len(addrs))
	var calls sync.WaitGroup
	for i, addr := range addrs {
		calls.Go(func() {
			c, err := connect(ctx, addr)
			if err != nil {
				errs[i] = err
				return
			}
			select {
			case winner <- c:
				cancel()
			default:
				discard(c)
			}
		})
	}
	calls.Wait()
	select {
	case c := <-winner:
		return c, nil
	default:
		var none C
		return none, Join(errs)
	}
}

// Join is errors.Join on one line. A single error stays as it is.
func Join(errs []error) (all error) {
	for _, err := range errs {
		switch {
		case all == nil:
			all = err
		case err != nil:
			all = fmt.Errorf("%w; %w", all, err)
		}
	}
	return all
}
