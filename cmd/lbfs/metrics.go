package main

import (
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/spf13/cobra"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/srv"
)

// metricsFlag is the --metrics flag of a verb that keeps running.
type metricsFlag struct{ addr string }

func (m *metricsFlag) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&m.addr, "metrics", "", "serve Prometheus metrics on this `address`, such as localhost:9564")
}

// start serves stats as lbfs_NAME until stop is called, if the flag was given.
// Names that end in _total are counters, and the rest are gauges.
func (m *metricsFlag) start(log *slog.Logger, stats func() map[string]int64) (stop func(), err error) {
	if m.addr == "" {
		return func() {}, nil
	}
	if a, err := lbfsproto.ParseAddr(m.addr); err != nil || a.Net != lbfsproto.NetTCP && a.Net != lbfsproto.NetUnix || strings.Trim(m.addr, "0123456789") == "" {
		return nil, usageErrorf("--metrics %q: give host:port or a socket's path", m.addr)
	}
	// The figures hold no names or contents, so any interface will do.
	l, err := srv.Listen(m.addr, srv.ListenOptions{Insecure: true})
	if err != nil {
		return nil, fmt.Errorf("--metrics: %w", err)
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(statsCollector(stats), collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	server := &http.Server{Handler: mux, ReadTimeout: 10 * time.Second, WriteTimeout: 10 * time.Second, IdleTimeout: 2 * time.Minute}
	go func() { _ = server.Serve(l) }()
	log.Info("serving metrics", "addr", l.Addr().String())
	return func() { server.Close() }, nil
}

type statsCollector func() map[string]int64

// Describe sends nothing, which lets the set of names change between scrapes.
func (statsCollector) Describe(chan<- *prometheus.Desc) {}

func (stats statsCollector) Collect(out chan<- prometheus.Metric) {
	for name, value := range stats() {
		kind := prometheus.GaugeValue
		if strings.HasSuffix(name, "_total") {
			kind = prometheus.CounterValue
		}
		desc := prometheus.NewDesc("lbfs_"+name, strings.ReplaceAll(name, "_", " "), nil, nil)
		metric, err := prometheus.NewConstMetric(desc, kind, float64(value))
		if err != nil {
			metric = prometheus.NewInvalidMetric(desc, err)
		}
		out <- metric
	}
}
