-- What a space keeps in its database, beside its slot. $name is the same for the schema, the publication and the slot.

create schema $name;
create publication $name;

-- Publishes just the tables that have a replica identity: PostgreSQL refuses to update any other that is published.
--
-- A write that is under way when its table is added is never streamed. So after the slot has been made, a table is
-- added only by a transaction that has locked writers out of it, as those do that create it or give it an identity.
create function $name.publish(is_setting_up boolean) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
    it record;
begin
    for it in
        with held as (
            select relation, bool_or(mode ~ '^(Share|ShareRowExclusive|Exclusive|AccessExclusive)Lock') as bars_writers
            from pg_locks where pid = pg_backend_pid() and locktype = 'relation' group by relation
        )
        select c.oid::regclass as name, is_setting_up or bars_writers as may_add,
            exists (
                select from pg_publication_rel r join pg_publication p on p.oid = prpubid
                where pubname = '$name' and prrelid = c.oid
            ) as is_published,
            (relreplident = 'f' or i.indexrelid is not null) and not (
                -- From version 18, a generated column in the identity has the same effect as no identity.
                current_setting('server_version_num')::int >= 180000 and exists (
                    select from pg_attribute where attrelid = c.oid and attgenerated <> ''
                        and (relreplident = 'f' or attnum = any (i.indkey))
                )
            ) as is_fit
        from pg_class c
        left join held on relation = c.oid
        left join pg_index i on indrelid = c.oid and indisvalid and indimmediate
            and case relreplident when 'd' then indisprimary when 'i' then indisreplident end
        where relkind = 'r' and relpersistence = 'p' and c.oid >= 16384 and (is_setting_up or relation is not null)
    loop
        continue when it.is_fit = it.is_published or it.is_fit and not it.may_add;
        begin
            execute format(
                'alter publication $name %s table only %s', case when it.is_fit then 'add' else 'drop' end, it.name
            );
        exception when others then
            if is_setting_up then
                raise;
            end if;
            raise warning 'freshbound could not change whether % is published: %', it.name, sqlerrm;
        end;
    end loop;
end $$;

-- DDL is not streamed, so this writes a message that is, in the same transaction.
create function $name.on_ddl() returns event_trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    it regclass;
begin
    if tg_event = 'ddl_command_start' then
        -- PostgreSQL does not make a published table unlogged. Any that stays logged is added again at the end.
        for it in
            select prrelid from regexp_matches(current_query(), '([^\s.";]+)"?\s+set\s+unlogged', 'gi') named
            join pg_class c on lower(relname) = lower(named[1]) and pg_has_role(session_user, relowner, 'member')
            join pg_publication_rel on prrelid = c.oid
            join pg_publication p on p.oid = prpubid and pubname = '$name'
            group by prrelid
        loop
            execute format('lock table only %1$s in share mode; alter publication $name drop table only %1$s', it);
        end loop;
        -- A partition that is detached concurrently is gone from queries long before the command ends.
        if current_query() ~* '\mconcurrently\M' then
            perform pg_logical_emit_message(true, '$name', 'ddl');
        end if;
        return;
    elsif tg_event = 'sql_drop' then
        perform from pg_event_trigger_dropped_objects() where not is_temporary;
    elsif tg_tag = 'ALTER TABLE' and current_query() ~* '\munlogged\M' then
        perform true;
    else
        perform from pg_event_trigger_ddl_commands() where schema_name is distinct from 'pg_temp';
    end if;
    if found then
        perform pg_logical_emit_message(true, '$name', 'ddl');
        if tg_tag <> 'ALTER PUBLICATION' then
            perform $name.publish(false);
        end if;
    end if;
end $$;

revoke all on all functions in schema $name from public;

create event trigger $name_start on ddl_command_start when tag in ('ALTER TABLE') execute function $name.on_ddl();
create event trigger $name_drop on sql_drop execute function $name.on_ddl();
create event trigger $name_end on ddl_command_end execute function $name.on_ddl();
alter event trigger $name_start enable always;
alter event trigger $name_drop enable always;
alter event trigger $name_end enable always;
