// Package backup tests `lbfs backup` and `lbfs peer` with real processes over TLS.
package backup
