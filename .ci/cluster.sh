# shellcheck shell=bash
# What the scripts in this folder share: a cluster on free ports of loopback.

# Starts `dev` of the program `$1`, waits until it serves, and sets `addresses`.
start_cluster() {
    local port
    port=$(three_free_ports)
    addresses=("127.0.0.1:$port" "127.0.0.1:$((port + 1))" "127.0.0.1:$((port + 2))")
    cluster_dir=$(mktemp -d)
    "$1" dev --json --dir "$cluster_dir/data" --base-port "$port" >"$cluster_dir/serving" &
    cluster_pid=$!
    trap 'find "$cluster_dir" -name "*.log" -exec tail -v -n 20 {} + >&2; stop_cluster' EXIT
    # It prints once every node serves, and ends by itself if that takes a minute.
    until [[ -s $cluster_dir/serving ]]; do
        kill -0 "$cluster_pid" 2>/dev/null || fail "freshbound dev ended before it served"
        sleep 0.1
    done
}

stop_cluster() {
    trap - EXIT
    kill "$cluster_pid" 2>/dev/null || true
    local status=0
    wait "$cluster_pid" || status=$?
    rm -rf "$cluster_dir"
    return "$status"
}

# Prints the first. They are below those that the system hands out, so no outgoing connection takes one meanwhile.
three_free_ports() {
    python3 - <<'PYTHON'
import contextlib, random, socket, sys

for first in random.sample(range(20000, 30000), 100):
    with contextlib.suppress(OSError), contextlib.ExitStack() as held:
        for port in (first + node + offset for node in range(3) for offset in (0, 100, 200)):
            held.enter_context(socket.socket()).bind(("127.0.0.1", port))
        print(first)
        sys.exit()
sys.exit("found no three free ports in a row on loopback")
PYTHON
}

fail() {
    echo "$0: $*" >&2
    exit 1
}
