//! The right that each request needs.
//!
//! No match here has a wildcard arm, so a new request does not compile until its right is named. A request that only
//! nodes make needs the admin right on every space, as does one that has a node reach a directory or another machine.

#![deny(clippy::wildcard_enum_match_arm)]

use freshbound_protocol::message::Right::{Admin, Read, Write};
use freshbound_protocol::message::{
    self, Act, Command, Commit, Edit, Inspection, LoaderCall, LoaderStep, ObjectCommand, OfferKind, Operation,
    PostgresQuestion, Program, QueryCall, Refusal, Request, Rights, SpaceSource, Warm, Warming,
};

type Verdict = Result<(), Refusal>;

pub fn authorize(rights: &Rights, request: &Request) -> Verdict {
    match request {
        // The connection leaves out of the feed the spaces that may not be read.
        Request::Follow { .. } | Request::Prove { .. } => Ok(()),
        // These name only what was opened on their connection.
        Request::NextBatch(_) | Request::CloseCursor(_) | Request::Begin { .. } | Request::Rollback(_) => Ok(()),
        Request::Subscribe { space } | Request::Indexes { space } => rights.require(Read, space),
        // Queries that join to a space that may not be read are left out.
        Request::QueryCache { space } => rights.require(Read, space),
        Request::Read(read) => rights.require(Read, &read.space),
        Request::Scan(scan) => rights.require(Read, &scan.space),
        Request::Query(call) => query(rights, call),
        Request::InTransaction { operation, .. } => in_transaction(rights, operation),
        Request::Write(write) => command(rights, &write.command),
        Request::Admin(request) => admin(rights, request),
        Request::Loader(call) => loader(rights, call),
        Request::Inspect(inspect) => inspection(rights, &inspect.inspection),
        Request::Warm(warm) => {
            let Warm { read, warming } = &**warm;
            rights.require(if *warming == Warming::Check { Read } else { Write }, &read.space)
        }
        Request::Postgres(question) => match &**question {
            PostgresQuestion::Check { .. } => rights.require_everywhere(Admin),
            PostgresQuestion::Status { space, .. } | PostgresQuestion::Leftovers(space) => rights.require(Admin, space),
        },
        Request::Backup { .. }
        | Request::Revalidate(_)
        | Request::Inquire(_)
        | Request::Report(_)
        | Request::Ledger(_) => rights.require_everywhere(Admin),
    }
}

pub fn authorize_program(rights: &Rights, program: &Program) -> Verdict {
    program.guards.iter().try_for_each(|guard| rights.require(Read, &guard.space))?;
    program.steps.iter().try_for_each(|step| match &step.act {
        Act::Look(_) => rights.require(Read, &step.space),
        Act::Edit(Edit::Copy { source_space, .. }) => {
            rights.require(Read, source_space).and(rights.require(Write, &step.space))
        }
        Act::Edit(_) => step.spaces().try_for_each(|space| rights.require(Write, space)),
    })
}

fn query(rights: &Rights, call: &QueryCall) -> Verdict {
    if call.query.reads_system_data() {
        return rights.require_everywhere(Read);
    }
    call.spaces().try_for_each(|space| rights.require(Read, space))
}

fn in_transaction(rights: &Rights, operation: &Operation) -> Verdict {
    match operation {
        Operation::Read(read) | Operation::Refresh(read) => rights.require(Read, &read.space),
        Operation::Lookup(lookup) => rights.require(Read, &lookup.space),
        Operation::Query(call) => query(rights, call),
        Operation::Write { space, .. } => rights.require(Write, space),
        Operation::Status => Ok(()),
    }
}

fn command(rights: &Rights, command: &Command) -> Verdict {
    match command {
        Command::Mutate { space, .. } | Command::ClearSpace { space } => rights.require(Write, space),
        Command::Invalidate(invalidate) => rights.require(Write, &invalidate.space),
        Command::Run(program) => authorize_program(rights, program),
        // Each step of the transaction was judged as it came.
        Command::Commit(Commit::Of(_) | Commit::Ended(_)) => Ok(()),
        Command::Commit(Commit::Prepared(_)) => rights.require_everywhere(Admin),
        // Building a loading cache makes its space.
        Command::CreateSpace { space, options } if options.source == SpaceSource::Loader => {
            rights.require(Write, space)
        }
        Command::CreateSpace { space, options } if options.source == SpaceSource::Store => rights.require(Admin, space),
        Command::AlterSpace { space, .. }
        | Command::DropSpace { space }
        | Command::CreateIndex { space, .. }
        | Command::DropIndex { space, .. }
        | Command::ResetQueryCache { space, .. } => rights.require(Admin, space),
        Command::Object(command) => on_objects(rights, command),
        Command::CreateSpace { .. }
        | Command::Configure { .. }
        | Command::Postgres(_)
        | Command::Restore(_)
        | Command::IssueToken { .. }
        | Command::RevokeToken { .. } => rights.require_everywhere(Admin),
    }
}

fn on_objects(rights: &Rights, command: &ObjectCommand) -> Verdict {
    match command {
        ObjectCommand::TakeLease { space, .. } => rights.require(Read, space),
        // A lease has a random name, which can be learnt only with a right on its space.
        ObjectCommand::RenewLease { .. } | ObjectCommand::ReleaseLease { .. } => Ok(()),
        ObjectCommand::Commit(commit) => rights.require(Write, &commit.space),
        ObjectCommand::Rename { space, .. } | ObjectCommand::Delete { space, .. } => rights.require(Write, space),
        ObjectCommand::CreateSpace { .. } | ObjectCommand::Tidy(_) => rights.require_everywhere(Admin),
    }
}

fn admin(rights: &Rights, request: &message::Admin) -> Verdict {
    use message::Admin as Asked;
    match request {
        // Only those that may be read are listed.
        Asked::Spaces => Ok(()),
        Asked::Status | Asked::Settings | Asked::Members | Asked::Edges => rights.require_everywhere(Read),
        Asked::AddMember { .. } | Asked::RemoveMember { .. } | Asked::TransferLeader { .. } | Asked::Tokens => {
            rights.require_everywhere(Admin)
        }
    }
}

/// It makes no difference whether the node passes it on to another of its cluster.
fn inspection(rights: &Rights, inspection: &Inspection) -> Verdict {
    match inspection {
        // An explanation is asked of each node, by anybody who may read its key.
        Inspection::Nodes => Ok(()),
        Inspection::Explain { space, .. } => rights.require(Read, space),
        Inspection::Audit { .. } | Inspection::Truth(_) => rights.require_everywhere(Admin),
    }
}

/// A caller who may only read is given no lease, and nothing that it loads is kept.
fn loader(rights: &Rights, call: &LoaderCall) -> Verdict {
    if call.forwarded_at.is_some() {
        return rights.require_everywhere(Admin);
    }
    let right = match &call.step {
        LoaderStep::Peek | LoaderStep::Load(_) => Read,
        LoaderStep::Offer(offer) if offer.kind == OfferKind::Load => Read,
        LoaderStep::Offer(_) | LoaderStep::Write | LoaderStep::Renew(_) | LoaderStep::Release(_) => Write,
    };
    rights.require(right, &call.space)
}
