//go:build linux

// Bench measures lbfs beside its peers over a shaped loopback link, and checks
// each result against a run on the local disk. docs/benchmark.md has the method.
//
//	go run ./tests/bench [-write] [-groups a,b] [-cases a,b] [-systems a,b]
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func main() {
	log.SetFlags(0)
	var groupList, caseList, systemList string
	flag.StringVar(&groupList, "groups", "", "run only these `groups`: "+strings.Join(groupNames(), ","))
	flag.StringVar(&caseList, "cases", "", "run only these `cases`: "+strings.Join(caseNames(), ","))
	flag.StringVar(&systemList, "systems", "", "run only these `systems`: "+strings.Join(systemNames(), ","))
	write := flag.Bool("write", false, "put what was run into "+pageFile+" and its chart")
	redraw := flag.Bool("redraw", false, "run nothing, and write the tables and the chart from "+resultsFile)
	trace := flag.Bool("D", false, "print the protocol trace of each lbfs mount's measured step")
	flag.Parse()
	chosen, err := choose(groupList, caseList, systemList)
	if err == nil && flag.NArg() > 0 {
		err = fmt.Errorf("unexpected %q; cases are chosen with -cases", flag.Arg(0))
	}
	if err != nil {
		log.Printf("bench: %v", err)
		os.Exit(2)
	}
	if *redraw {
		err = publishHere(nil)
	} else {
		err = run(chosen, *write, *trace)
	}
	if err != nil {
		log.Fatalf("bench: %v", err)
	}
}

func run(chosen []job, write, trace bool) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	defer context.AfterFunc(ctx, func() {
		log.Print("stopping after the cases that have begun")
		stop()
	})()
	var measured results
	err := rig.Run(func(t rig.T) {
		l := newLab(t)
		l.trace = trace
		measured = l.runAll(ctx, t, chosen)
	})
	for _, g := range groups {
		if text := g.tables(measured); text != "" {
			fmt.Printf("\n## %s\n\n%s", g.name, text)
		}
	}
	if write {
		err = errors.Join(err, publishHere(measured))
	}
	return err
}

func publishHere(measured results) error {
	root, err := rig.ModuleRoot()
	if err != nil {
		return err
	}
	return publish(root, measured)
}

// choose returns the jobs that all three lists allow. An empty list allows all.
func choose(groupList, caseList, systemList string) (jobs []job, _ error) {
	inGroups, err1 := parseList("group", groupList, groupNames())
	inCases, err2 := parseList("case", caseList, caseNames())
	inSystems, err3 := parseList("system", systemList, systemNames())
	if err := errors.Join(err1, err2, err3); err != nil {
		return nil, err
	}
	for _, g := range groups {
		for _, w := range g.cases {
			for _, s := range w.systems() {
				if slices.Contains(inGroups, g.name) && slices.Contains(inCases, w.name) && slices.Contains(inSystems, s.name) {
					jobs = append(jobs, job{g, w, s})
				}
			}
		}
	}
	if len(jobs) == 0 {
		return nil, errors.New("no case is in those groups and runs on those systems")
	}
	return jobs, nil
}

func parseList(kind, list string, known []string) ([]string, error) {
	if list == "" {
		return known, nil
	}
	names := strings.Split(list, ",")
	for _, name := range names {
		if !slices.Contains(known, name) {
			return nil, fmt.Errorf("no %s is called %q; there are %s", kind, name, strings.Join(known, ", "))
		}
	}
	return names, nil
}

func groupNames() (names []string) {
	for _, g := range groups {
		names = append(names, g.name)
	}
	return names
}

func caseNames() (names []string) {
	for _, g := range groups {
		for _, w := range g.cases {
			names = append(names, w.name)
		}
	}
	return names
}

func systemNames() (names []string) {
	for _, s := range systems {
		names = append(names, s.name)
	}
	return names
}
