-- What a space keeps in its database, beside its slot. $name is the same for the schema, the publication and the slot.

create schema $name;
create publication $name;

-- Has a table published just if it has a replica identity: PostgreSQL refuses to update any other that is published.
--
-- A write that is under way when its table is added is never streamed. So after the slot has been made, a table is
-- added only by a transaction that has locked writers out of it, as those do that create it or give it an identity.
create function $name.mend(it regclass, is_setting_up boolean) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
    -- Under an older snapshot the catalogs are out of date, though the function that names the index is not.
    is_current constant boolean := current_setting('transaction_isolation') = 'read committed';
    identity_index constant regclass := pg_get_replica_identity_index(it);
    is_published constant boolean := exists (
        select from pg_publication_rel join pg_publication p on p.oid = prpubid where pubname = '$name' and prrelid = it
    );
    is_fit boolean := identity_index is not null
        or exists (select from pg_class where oid = it and relreplident = 'f' and (is_current or xmax = '0'));
begin
    -- From version 18, a generated column in the identity has the same effect as no identity.
    if is_fit and current_setting('server_version_num')::int >= 180000 then
        is_fit := not exists (
            select from pg_attribute left join pg_index on indexrelid = identity_index
            where attrelid = it and attgenerated <> '' and (identity_index is null or attnum = any (indkey))
        );
    end if;
    if not is_fit and (is_published or not is_current) then
        execute format('alter publication $name drop table only %s', it);
    elsif is_fit and not is_published then
        perform from pg_class where oid = it and relkind = 'r' and relpersistence = 'p' and (is_setting_up or exists (
            select from pg_locks where pid = pg_backend_pid() and relation = it
                and mode in ('ShareLock', 'ShareRowExclusiveLock', 'ExclusiveLock', 'AccessExclusiveLock')
        ));
        if found then
            execute format('alter publication $name add table only %s', it);
        end if;
    end if;
exception when undefined_object or duplicate_object then
    -- An older snapshot could not tell that it was so already.
    null;
end $$;

-- DDL is not streamed, so this writes a message that is, in the same transaction. Then it mends the tables that the
-- command may have given an identity, or left without one.
create function $name.after_ddl() returns event_trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    named oid[];
    may_be_any boolean := false;
    it oid;
begin
    if tg_event = 'sql_drop' then
        may_be_any := tg_tag not in ('DROP TABLE', 'ALTER TABLE')
            and exists (select from pg_event_trigger_dropped_objects() where object_type = 'index');
        perform from pg_event_trigger_dropped_objects() where original and not is_temporary;
    else
        may_be_any := tg_tag = 'ALTER TABLE' and current_query() ~* '\munlogged\M';
        select array_agg(objid) filter (where object_type in ('table', 'table column')) into named
        from pg_event_trigger_ddl_commands() where schema_name is distinct from 'pg_temp'
        having count(*) > 0 or may_be_any;
    end if;
    if not found then
        return;
    end if;
    perform pg_logical_emit_message(true, '$name', 'ddl');
    if may_be_any or exists (select from pg_inherits where inhparent = any (named)) then
        -- What a command changes, it has locked.
        named := named || array(
            select distinct relation from pg_locks left join pg_class c on c.oid = relation
            where pid = pg_backend_pid() and relation >= 16384 and mode ~ '^(Share|Exclusive|AccessExclusive)'
                and coalesce(relkind, 'r') = 'r' and (may_be_any or relation in (select inhrelid from pg_inherits))
        );
    end if;
    foreach it in array coalesce(named, '{}') loop
        begin
            -- It has no name if it has been dropped.
            continue when it::regclass::text = it::text;
            perform $name.mend(it, false);
        exception
            when wrong_object_type then null;
            when others then raise warning 'freshbound could not publish or withdraw %: %', it::regclass, sqlerrm;
        end;
    end loop;
end $$;

-- PostgreSQL does not make a published table unlogged. Any of these that stays logged is added again afterwards.
create function $name.make_way(to_be_unlogged regclass[]) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    it regclass;
begin
    for it in
        select prrelid from pg_publication_rel join pg_publication p on p.oid = prpubid
        join pg_class c on c.oid = prrelid
        where pubname = '$name' and prrelid = any (to_be_unlogged) and pg_has_role(session_user, relowner, 'member')
    loop
        execute format('lock table only %1$s; alter publication $name drop table only %1$s', it);
    end loop;
    -- A partition that is detached concurrently is gone from queries long before the command ends.
    if current_query() ~* '\mconcurrently\M' then
        perform pg_logical_emit_message(true, '$name', 'ddl');
    end if;
end $$;

-- It finds names on its caller's search path. So it has no rights of its own, and spells out all that it uses.
create function $name.before_alter() returns event_trigger language plpgsql as $$
declare
    named pg_catalog.regclass[];
begin
    begin
        named := array(
            select pg_catalog.to_regclass(parts[1]) from pg_catalog.regexp_matches(
                pg_catalog.current_query(),
                E'\\malter\\s+table\\s+(?:if\\s+exists\\s+)?(?:only\\s+)?'
                '((?:"[^"]*"|[^\\s";*])+)[^;]*\\mset\\s+unlogged',
                'gi'
            ) parts
        );
    exception when others then
        -- What only looks like a name is no reason to fail the command.
        null;
    end;
    perform $name.make_way(named);
end $$;

revoke all on all functions in schema $name from public;
grant usage on schema $name to public;
grant execute on function $name.make_way to public;

create event trigger $name_start on ddl_command_start when tag in ('ALTER TABLE') execute function $name.before_alter();
create event trigger $name_drop on sql_drop execute function $name.after_ddl();
create event trigger $name_end on ddl_command_end execute function $name.after_ddl();
alter event trigger $name_start enable always;
alter event trigger $name_drop enable always;
alter event trigger $name_end enable always;
