//! `CLIENT INFO`, `CLIENT LIST` and `CLIENT KILL`: clients as others see them.

use std::sync::Arc;

use pinion_protocol::Reply;
use pinion_store::spec::{Args, Error, Result};
use pinion_store::{Keyspace, Served};

use super::client_filter::{Filter, flags_of, seconds_between, show_address};
use super::{FollowUp, Session, TABLE};
use crate::base::host::Nanos;
use crate::base::lock;
use crate::client::{Channel, ClientInfo, Letters};

const UNBLOCKED: &str = "UNBLOCKED client unblocked via CLIENT UNBLOCK";

pub(super) fn info(session: &mut Session, _: Args, reply: &mut Reply) -> Result {
    reply.verbatim(describe(session.info, session.host.now()).as_bytes());
    Ok(())
}

pub(super) fn list(
    session: &mut Session,
    _: &mut Keyspace,
    args: Args,
    reply: &mut Reply,
) -> Result {
    let filter = Filter::parse(args.rest(2), session.config, false)?;
    let (clients, now) = (filter.select(session), session.host.now());
    reply.verbatim(clients.iter().map(|info| describe(info, now)).collect::<String>().as_bytes());
    Ok(())
}

pub(super) fn kill(
    session: &mut Session,
    _: &mut Keyspace,
    args: Args,
    reply: &mut Reply,
) -> Result {
    let is_old_form = args.len() == 3;
    let filter = if is_old_form {
        Filter::address(args.bytes(2))
    } else {
        Filter::parse(args.rest(2), session.config, true)?
    };
    let victims = filter.select(session);
    match victims.len() {
        0 if is_old_form => return Err(Error::new("ERR No such client")),
        _ if is_old_form => reply.ok(),
        count => reply.integer(count as i64),
    }
    // The caller goes last: killing a connection's last channel would drop this reply with it.
    let caller = session.info.id;
    let is_caller = |info: &Arc<ClientInfo>| info.id == caller;
    if victims.iter().any(is_caller) {
        session.follow_ups.push(FollowUp::Quit(session.info.channel));
    }
    let others = victims.into_iter().filter(|info| !is_caller(info));
    others.for_each(|info| kill_client(session, info));
    Ok(())
}

/// Its own shard closes the client a little later. From now on it is not listed, and takes no element.
fn kill_client(session: &mut Session, info: Arc<ClientInfo>) {
    let Session { shared, follow_ups, .. } = session;
    shared.unregister(&info);
    let cancelled = lock(&info.labels).waiter.clone().filter(|waiter| waiter.cancel());
    follow_ups.extend(cancelled.map(|waiter| FollowUp::Unblock(Served(waiter, None))));
    // The last follow-up is carried out first, so the client is closed before it could get that reply.
    follow_ups.push(FollowUp::Kill(info));
}

pub(super) fn unblock(
    session: &mut Session,
    _: &mut Keyspace,
    args: Args,
    reply: &mut Reply,
) -> Result {
    let with_error = match *args.rest(3) {
        [] => false,
        [reason] if reason.is("timeout") || reason.is("error") => reason.is("error"),
        [_] => return Err(Error::new("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
        _ => return Err(Error::wrong_arity("client|unblock")),
    };
    let info = session.shared.client(args.integer(2)? as u64);
    if let Some(wait) = info.as_ref().and_then(|info| lock(&info.labels).wait.clone()) {
        let outcome = if with_error { Err(Error::new(UNBLOCKED)) } else { Ok(()) };
        reply.integer(wait.outcome.set(outcome).is_ok().into());
        return Ok(());
    }
    let waiter = info.and_then(|info| lock(&info.labels).waiter.clone());
    let cancelled = waiter.filter(|waiter| waiter.is_waiting() && waiter.cancel());
    reply.integer(cancelled.is_some().into());
    if let Some(waiter) = cancelled {
        let mut error = Vec::new();
        Reply::new(&mut error, waiter.framing).error(UNBLOCKED.as_bytes());
        session.follow_ups.push(FollowUp::Unblock(Served(waiter, with_error.then_some(error))));
    }
    Ok(())
}

/// Client libraries expect all of Redis's fields. Those for buffers that do not exist here are 0:
/// no input space is reserved, arguments are not copied, and output is one block that grows.
pub(crate) fn describe(info: &ClientInfo, now: Nanos) -> String {
    let (socket, labels) = (&info.endpoints, lock(&info.labels));
    let (input, output) = (socket.input_queued.get(), socket.output_queued.get());
    let texts = labels.name.len() + labels.library_name.len() + labels.library_version.len();
    let last_command = (info.last_command.get() as usize).checked_sub(1);
    let mux = info.protocol.get().checked_sub(ClientInfo::RESPB);
    let [sub, psub, ssub] = labels.subscriptions;
    format!(
        "id={id} addr={addr} laddr={laddr} fd={fd} name={name} age={age} idle={idle} \
         flags={flags} capa={capa} db={db} sub={sub} psub={psub} ssub={ssub} multi={multi} \
         watch={watch} qbuf={input} qbuf-free=0 argv-mem=0 multi-mem={multi_memory} \
         rbs=0 rbp=0 obl=0 oll={blocks} omem={output} \
         tot-mem={memory} events={events} cmd={cmd} user={user} redir={redirect} resp={resp} \
         lib-name={library} lib-ver={version} tot-net-in={bytes_in} tot-net-out={bytes_out} \
         tot-cmds={commands} shard={shard}{mux}\n",
        id = info.id,
        user = labels.user_name(),
        redirect = labels.shown_redirect(),
        multi = labels.queued.map_or(-1, |(commands, _)| commands as i64),
        multi_memory = labels.queued.map_or(0, |(_, bytes)| bytes),
        watch = labels.watched,
        addr = show_address(&socket.peer),
        laddr = show_address(&socket.local),
        fd = socket.descriptor,
        name = labels.name,
        age = seconds_between(info.created, now),
        idle = seconds_between(info.last_active.get(), now),
        flags = spell(flags_of(info, &labels), "OPxbtRBUeTN"),
        capa = spell(labels.capabilities, "r"),
        db = info.database.get(),
        blocks = output.min(1),
        memory = input + output + (size_of::<ClientInfo>() + size_of::<Channel>() + texts) as u64,
        events = if output == 0 { "r" } else { "rw" },
        cmd = last_command.map_or("NULL", |index| TABLE.all[index].spec.name),
        resp = info.protocol.get().min(3),
        library = labels.library_name,
        version = labels.library_version,
        bytes_in = socket.bytes_in.get(),
        bytes_out = socket.bytes_out.get(),
        commands = info.commands.get(),
        shard = info.shard,
        mux = mux.map(|mux| format!(" mux={mux}")).unwrap_or_default(),
    )
}

fn spell(letters: Letters, order: &str) -> String {
    order
        .bytes()
        .filter(|&letter| letters.includes(Letters::of([letter])))
        .map(char::from)
        .collect()
}
