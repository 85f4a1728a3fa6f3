# shellcheck shell=bash
# The database that docs/postgres.md takes for granted. Its test sources this in the sandbox.

export PGHOST=127.0.0.1 PGUSER=postgres PGPASSWORD=password PGDATABASE=shop
PATH=$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1):$PATH

# PostgreSQL refuses to run as root.
as_owner() {
    if ((EUID == 0)); then setpriv --reuid postgres --regid postgres --clear-groups "$@"; else "$@"; fi
}

restart_postgres() {
    as_owner pg_ctl restart -D postgres/data --log postgres/log --options '-k "" -c fsync=off'
}

chmod go+x . && mkdir postgres && echo "$PGPASSWORD" >postgres/password &&
    { ((EUID != 0)) || chown -R postgres postgres; } &&
    as_owner initdb --no-sync --encoding UTF8 --auth scram-sha-256 --username postgres --pwfile postgres/password \
        postgres/data &&
    restart_postgres && createdb shop && psql --set ON_ERROR_STOP=1 <<'SQL'
create table products (id int primary key, name text, price numeric);
insert into products values (1, 'anvil', 19.90);
create schema sales;
create table sales.orders (id int primary key);
SQL
