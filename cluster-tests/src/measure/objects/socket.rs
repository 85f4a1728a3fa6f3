//! What a warm read is compared with: a file sent over a loopback socket, by a thread that does nothing else.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::Path;

use anyhow::Result;
use tokio::io::BufReader;

use super::content::{Check, Content};

/// As large as the chunks of an object's reader.
const CHUNK_BYTES: usize = 1 << 20;

#[derive(Clone, Copy)]
pub(super) enum Sending {
    Copies,
    Sendfile,
}

/// Sends a file that has `content`, and receives it.
pub(super) async fn transfer(path: &Path, sending: Sending, content: &Content, check: Check) -> Result<()> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let receiver = tokio::net::TcpStream::connect(listener.local_addr()?).await?;
    let (file, (socket, _)) = (File::open(path)?, listener.accept()?);
    let sender = tokio::task::spawn_blocking(move || send(file, socket, sending));
    content.expect(&mut BufReader::with_capacity(CHUNK_BYTES, receiver), check).await?;
    Ok(sender.await??)
}

fn send(mut file: File, mut socket: TcpStream, sending: Sending) -> io::Result<()> {
    socket.set_nodelay(true)?;
    match sending {
        Sending::Copies => {
            let mut chunk = vec![0; CHUNK_BYTES];
            while let length @ 1.. = file.read(&mut chunk)? {
                socket.write_all(&chunk[..length])?;
            }
        }
        Sending::Sendfile => while rustix::fs::sendfile(&socket, &file, None, CHUNK_BYTES)? > 0 {},
    }
    Ok(())
}
