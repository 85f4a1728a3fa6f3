//! The replication connection: changes in, and the position that may be confirmed out.

use std::convert::Infallible;
use std::time::Duration;

use bytes::{BufMut, Bytes};
use parking_lot::Mutex;
use postgres_protocol::message::backend::Message;
use postgres_protocol::message::frontend::CopyData;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, MissedTickBehavior, interval, timeout};

use super::batch::Batch;
use super::decode::Decoder;
use crate::postgres::Error;
use crate::postgres::wire::{Frame, Frames};

const REPORT_INTERVAL: Duration = Duration::from_millis(500);

/// Ahead of pgoutput's message: a tag, two positions and a time.
const WAL_HEADER_BYTES: usize = 25;

/// Between the connection and whoever logs what it brings.
#[derive(Default)]
pub struct Inbox {
    pub batch: Mutex<Batch>,
    /// The batch has something new.
    pub arrived: Notify,
}

/// Fills the inbox, and confirms what `logged` says. It gives up after `patience` without a byte.
pub async fn receive(
    mut frames: Frames,
    mut decoder: Decoder,
    inbox: &Inbox,
    mut logged: watch::Receiver<u64>,
    patience: Duration,
) -> Result<Infallible, Error> {
    let (mut reports, mut last_heard) = (interval(REPORT_INTERVAL), Instant::now());
    reports.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let has_room = !inbox.batch.lock().is_full();
        let wants_answer = tokio::select! {
            frame = frames.next(), if has_room => {
                last_heard = Instant::now();
                take(frame?, &mut decoder, inbox)?;
                // Raft has this thread too.
                tokio::task::coop::consume_budget().await;
                continue;
            }
            _ = logged.changed() => false,
            _ = reports.tick() => true,
        };
        if !has_room {
            last_heard = Instant::now();
        } else if last_heard.elapsed() > patience {
            return Err(Error::Silent);
        }
        CopyData::new(report(*logged.borrow(), wants_answer))?.write(&mut frames.unsent);
        timeout(patience, frames.flush()).await.map_err(|_| Error::Silent)??;
    }
}

fn take(frame: Frame, decoder: &mut Decoder, inbox: &Inbox) -> Result<(), Error> {
    match frame {
        Frame::Whole(Message::CopyData(body)) => {
            let body = body.into_bytes();
            // The other kind is a keepalive, which the next report answers.
            if body.starts_with(b"w") && body.len() > WAL_HEADER_BYTES {
                let mut batch = inbox.batch.lock();
                let before = batch.lsn;
                decoder.decode(body.slice(WAL_HEADER_BYTES..), &mut batch)?;
                if batch.lsn != before {
                    inbox.arrived.notify_one();
                }
            }
        }
        Frame::Cut(start, _) => decoder.decode_cut(start.get(WAL_HEADER_BYTES..).unwrap_or_default()),
        _ => return Err(Error::Broken("PostgreSQL has ended the stream".to_owned())),
    }
    Ok(())
}

/// Says that `lsn` is written, flushed and applied. It gives no time.
fn report(lsn: u64, wants_answer: bool) -> Bytes {
    let mut report = vec![b'r'];
    [lsn, lsn, lsn, 0].into_iter().for_each(|number| report.put_u64(number));
    report.put_u8(wants_answer.into());
    report.into()
}
