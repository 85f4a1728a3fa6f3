//! A TCP connection, with TLS or without.

use std::io::{self, IoSlice};
use std::os::fd::AsFd;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use bytes::BytesMut;
use freshbound_protocol::message::Secret;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
#[cfg(feature = "tls")]
use tokio_rustls::TlsStream;

const READ_CHUNK: usize = 16 << 10;

/// What a client or a node needs to be let in by a node.
#[derive(Clone, Debug, Default)]
pub struct Credentials {
    pub token: Option<Secret>,
    #[cfg(feature = "tls")]
    pub tls: Option<crate::tls::Tls>,
}

impl Credentials {
    /// Resolves the host's name anew.
    pub async fn connect(&self, address: &str) -> io::Result<Socket> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        #[cfg(feature = "tls")]
        if let Some(tls) = &self.tls {
            return tls.connect(address, stream).await.map(Socket::from);
        }
        Ok(stream.into())
    }
}

pub struct Socket(Layer);

enum Layer {
    Plain(TcpStream),
    /// With the bytes that [`Socket::poll_send`] has encrypted, and not yet reported as sent.
    #[cfg(feature = "tls")]
    Tls(Box<TlsStream<TcpStream>>, usize),
}

/// Gives `$call` the pinned stream, whichever it is.
macro_rules! on_stream {
    ($socket:expr, $call:expr) => {
        match &mut $socket.0 {
            Layer::Plain(stream) => $call(Pin::new(stream)),
            #[cfg(feature = "tls")]
            Layer::Tls(stream, _) => $call(Pin::new(&mut **stream)),
        }
    };
}

impl Socket {
    pub fn tcp(&mut self) -> &mut TcpStream {
        match &mut self.0 {
            Layer::Plain(stream) => stream,
            #[cfg(feature = "tls")]
            Layer::Tls(stream, _) => stream.get_mut().0,
        }
    }

    /// Has the current runtime watch the connection, in place of the one that opened it.
    pub fn move_here(&mut self) -> io::Result<()> {
        let stream = self.tcp();
        *stream = TcpStream::from_std(stream.as_fd().try_clone_to_owned()?.into())?;
        Ok(())
    }

    /// Adds what has arrived to `buffer`, which thus never grows by a length that is only claimed. Zero is the end.
    pub fn poll_receive(&mut self, context: &mut Context<'_>, buffer: &mut BytesMut) -> Poll<io::Result<usize>> {
        buffer.reserve(READ_CHUNK);
        pin!(self.read_buf(buffer)).poll(context).map(|received| match received {
            // Few peers end TLS in good form, and a message that is cut short is found by its length.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(0),
            received => received,
        })
    }

    /// Counts bytes only once the operating system has them, so nothing is ever left to flush. Until then, each call
    /// must start with the same bytes.
    pub fn poll_send(&mut self, context: &mut Context<'_>, slices: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        match (&mut self.0, slices) {
            // Unlike a gathering write, this raises no SIGPIPE in a program that has not turned that off.
            (Layer::Plain(stream), [only]) => Pin::new(stream).poll_write(context, only),
            (Layer::Plain(stream), _) => Pin::new(stream).poll_write_vectored(context, slices),
            #[cfg(feature = "tls")]
            (Layer::Tls(stream, taken), _) => {
                if *taken == 0 {
                    *taken = std::task::ready!(Pin::new(&mut **stream).poll_write_vectored(context, slices))?;
                }
                Pin::new(&mut **stream).poll_flush(context).map_ok(|()| std::mem::take(taken))
            }
        }
    }
}

impl From<TcpStream> for Socket {
    fn from(stream: TcpStream) -> Self {
        Self(Layer::Plain(stream))
    }
}

#[cfg(feature = "tls")]
impl From<TlsStream<TcpStream>> for Socket {
    fn from(stream: TlsStream<TcpStream>) -> Self {
        Self(Layer::Tls(Box::new(stream), 0))
    }
}

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        on_stream!(self, |stream| AsyncRead::poll_read(stream, context, into))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        on_stream!(self, |stream| AsyncWrite::poll_write(stream, context, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        on_stream!(self, |stream| AsyncWrite::poll_write_vectored(stream, context, slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_stream!(self, |stream| AsyncWrite::poll_flush(stream, context))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_stream!(self, |stream| AsyncWrite::poll_shutdown(stream, context))
    }
}
