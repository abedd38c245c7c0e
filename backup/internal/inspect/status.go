//go:build linux

package inspect

import (
	"context"
	"slices"
	"strings"

	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/backup/internal/repo"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

// A Status is what the holders say of themselves.
type Status struct {
	Holders []HolderStatus `json:"holders"`
	Owners  []OwnerStatus  `json:"owners"`
}

// A HolderStatus is one holder's space, or why it did not answer.
type HolderStatus struct {
	Name    string           `json:"name"`
	Addr    string           `json:"addr"`
	Up      bool             `json:"up"`
	Error   string           `json:"error,omitempty"`
	Offered int64            `json:"offered_bytes"`
	Used    int64            `json:"used_bytes"`
	ByOwner map[string]int64 `json:"used_by_owner"`
}

// An OwnerStatus sums up one owner's packs on the holders that are up.
type OwnerStatus struct {
	Name string `json:"name"`
	Used int64  `json:"used_bytes"` // by all copies
	// Listed is false if the counts are unknown: only holders learn of others' packs.
	Listed bool `json:"listed"`
	Packs  int  `json:"packs"`
	Short  int  `json:"short"` // of their degree
}

// GroupStatus asks every holder.
func GroupStatus(ctx context.Context, r *repo.Repo) (Status, error) {
	surveys := r.SurveyAll(ctx)
	status := Status{Owners: []OwnerStatus{}}
	owners := map[keys.Public]bool{}
	for _, s := range surveys {
		holder := HolderStatus{Name: s.Name, Addr: s.Addr, Up: s.Err == nil, ByOwner: map[string]int64{}}
		if s.Err != nil {
			holder.Error = strings.TrimPrefix(s.Err.Error(), s.Name+": ")
		} else {
			holder.Offered = s.Report.Offer
			holder.Used = s.Report.Used
			for _, account := range s.Report.Accounts {
				if account.Used > 0 || len(account.Damaged) > 0 {
					holder.ByOwner[r.Group.Name(account.Owner)] = account.Used
					owners[account.Owner] = true
				}
			}
		}
		status.Holders = append(status.Holders, holder)
	}
	for owner := range owners {
		status.Owners = append(status.Owners, ownerStatus(r, owner, surveys))
	}
	slices.SortFunc(status.Owners, func(a, b OwnerStatus) int { return strings.Compare(a.Name, b.Name) })
	return status, ctx.Err()
}

func ownerStatus(r *repo.Repo, owner keys.Public, surveys []repo.Survey) OwnerStatus {
	status := OwnerStatus{Name: r.Group.Name(owner)}
	copies := map[pack.ID]int{}
	degrees := map[pack.ID]int{}
	for _, s := range surveys {
		account := s.Report.Account(owner)
		status.Used += account.Used
		for id, p := range account.Packs {
			copies[id]++
			degrees[id] = max(degrees[id], p.Degree)
		}
		for id, p := range account.Damaged {
			degrees[id] = max(degrees[id], p.Degree)
		}
	}
	status.Listed = len(degrees) > 0
	status.Packs = len(degrees)
	for id, degree := range degrees {
		if copies[id] < degree {
			status.Short++
		}
	}
	return status
}
