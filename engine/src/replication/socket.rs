//! A connection, with or without TLS, as two halves that different threads can use at once.
//!
//! Any error ends the connection, a timeout included, so a stream never loses its place. The TLS
//! state is locked only to encrypt or decrypt, and never across a system call.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream, ToSocketAddrs};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustix::io::Errno;
use rustix::net::RecvFlags;

use super::Options;
use super::threads::{Enrolled, StopSignal};
use super::wire::{self, Message, WireFrame};
use crate::error::{Error, Result};
use crate::sync::lock;

/// How often a side with nothing to say shows that it is there: well within the shortest timeout.
pub const HEARTBEAT: Duration = Duration::from_millis(400);
/// Nothing can interrupt a connect, so this is how long stopping a follower may take.
const CONNECT_TIME_MAX: Duration = Duration::from_secs(3);
const SEND_BYTES: usize = 256 << 10;

/// What the halves share.
pub struct Socket {
    stream: Arc<TcpStream>,
    tls: Option<Mutex<rustls::Connection>>,
    peer: String,
    _enrolled: Enrolled,
}

pub struct Inbound {
    pub socket: Arc<Socket>,
    /// The longest payload to accept.
    pub payload_bytes_max: usize,
    /// How long the peer may be silent.
    pub patience: Duration,
    /// When the handshake, or an exchange after it, has to be over.
    deadline: Option<Instant>,
    scratch: Box<[u8]>,
    received: Vec<u8>,
    consumed: usize,
}

pub struct Outbound {
    pub socket: Arc<Socket>,
    queued: Vec<u8>,
    last_sent: Instant,
}

pub fn network_error(peer: impl ToString, cause: io::Error) -> Error {
    Error::Network { peer: peer.to_string(), cause: Arc::new(cause) }
}

/// The addresses of a host and port, if `options` allow them all.
pub fn resolve(address: &str, options: &Options) -> Result<Vec<SocketAddr>> {
    let found = address.to_socket_addrs().map_err(|cause| match cause.kind() {
        ErrorKind::InvalidInput => Error::Invalid(format!("{address:?} is not HOST:PORT: {cause}")),
        _ => network_error(address, cause),
    });
    let found: Vec<_> = found?.collect();
    options.check_exposure(&found).map(|()| found)
}

pub fn connect(address: &str, options: &Options, stop: &StopSignal) -> Result<(Inbound, Outbound)> {
    let mut stream = Err(ErrorKind::NotFound.into());
    for candidate in resolve(address, options)? {
        stream = stream.or_else(|_| TcpStream::connect_timeout(&candidate, CONNECT_TIME_MAX));
    }
    let tls = options.tls.as_ref().map(|tls| tls.connect(address)).transpose();
    let socket = stream.and_then(|stream| Socket::new(stream, tls?, address, options, stop));
    socket.map_err(|cause| network_error(address, cause))?.split(options, 2 * SEND_BYTES)
}

pub fn accept(
    (stream, peer): (TcpStream, SocketAddr),
    options: &Options,
    stop: &StopSignal,
) -> Result<(Inbound, Outbound)> {
    let tls = options.tls.as_ref().map(|tls| tls.accept()).transpose();
    let socket = tls.and_then(|tls| Socket::new(stream, tls, peer, options, stop));
    socket.map_err(|cause| network_error(peer, cause))?.split(options, 4096)
}

impl Socket {
    fn new(
        stream: TcpStream,
        mut tls: Option<rustls::Connection>,
        peer: impl ToString,
        options: &Options,
        stop: &StopSignal,
    ) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_write_timeout(Some(options.timeout))?;
        tls.iter_mut().for_each(|tls| tls.set_buffer_limit(None));
        let (stream, tls, peer) = (Arc::new(stream), tls.map(Mutex::new), peer.to_string());
        Ok(Self { _enrolled: stop.enrol(&stream)?, stream, tls, peer })
    }

    /// Does the TLS handshake, if there is one.
    fn split(self, options: &Options, read_bytes: usize) -> Result<(Inbound, Outbound)> {
        let (socket, now) = (Arc::new(self), Instant::now());
        let mut outbound = Outbound { socket: socket.clone(), queued: Vec::new(), last_sent: now };
        let mut inbound = Inbound {
            socket: socket.clone(),
            payload_bytes_max: wire::SMALL_PAYLOAD_BYTES_MAX,
            patience: options.timeout,
            deadline: Some(now + options.timeout),
            scratch: vec![0; read_bytes].into(),
            received: Vec::new(),
            consumed: 0,
        };
        while socket.tls.as_ref().is_some_and(|tls| lock(tls).is_handshaking()) {
            outbound.flush()?;
            // What is left to send after a failure is the alert that tells the peer why.
            inbound
                .fill()
                .map_err(|cause| socket.error(cause))
                .inspect_err(|_| drop(outbound.flush()))?;
        }
        outbound.flush().map(|()| (inbound, outbound))
    }

    /// Whether the peer has closed the connection, with nothing left to read.
    pub fn has_ended(&self) -> bool {
        !matches!(self.peek(), Ok(1) | Err(Errno::WOULDBLOCK))
    }

    fn peek(&self) -> Result<usize, Errno> {
        let flags = RecvFlags::PEEK | RecvFlags::DONTWAIT;
        rustix::net::recv(&*self.stream, &mut [0], flags).map(|(bytes, _)| bytes)
    }

    /// Makes both halves fail, wherever they are blocked.
    pub fn shut_down(&self) {
        let _ = self.stream.shutdown(Shutdown::Both);
    }

    /// The peer has broken the protocol, or has asked for what cannot be had.
    pub fn fault(&self, problem: impl Into<String>) -> Error {
        self.error(io::Error::new(ErrorKind::InvalidData, problem.into()))
    }

    pub fn out_of_turn(&self) -> Error {
        self.fault("the peer sent a frame out of turn")
    }

    fn error(&self, cause: io::Error) -> Error {
        let timed_out = || io::Error::new(ErrorKind::TimedOut, "the peer took too long");
        let cause = if cause.kind() == ErrorKind::WouldBlock { timed_out() } else { cause };
        network_error(&self.peer, cause)
    }
}

impl Inbound {
    /// From now the peer has `patience` in all, so that a trickle of bytes cannot hold us.
    pub fn start_deadline(&mut self) {
        self.deadline = Some(Instant::now() + self.patience);
    }

    pub fn clear_deadline(&mut self) {
        self.deadline = None;
    }

    /// Takes in what has arrived, without waiting for more. It may only be heartbeats.
    pub fn skip_heartbeats(&mut self) -> Result<()> {
        if self.socket.peek() != Err(Errno::WOULDBLOCK) {
            self.start_deadline();
            self.fill().map_err(|cause| self.socket.error(cause))?;
        }
        while self.is_ready() {
            if self.receive()? != Message::Heartbeat {
                return Err(self.socket.out_of_turn());
            }
        }
        Ok(())
    }

    /// Whether `receive` would return without waiting.
    pub fn is_ready(&self) -> bool {
        !matches!(
            WireFrame::split(&self.received[self.consumed..], self.payload_bytes_max),
            Ok(None)
        )
    }

    /// The next message. One that reports an error comes back as that error.
    pub fn receive(&mut self) -> Result<Message<'_>> {
        while !self.is_ready() {
            self.fill().map_err(|cause| self.socket.error(cause))?;
        }
        let frame = WireFrame::split(&self.received[self.consumed..], self.payload_bytes_max);
        let frame = frame.map_err(|flaw| self.socket.fault(flaw))?.expect("it is ready");
        self.consumed += frame.size_bytes();
        match Message::decode(&frame).map_err(|flaw| self.socket.fault(flaw))? {
            Message::Error(text) => {
                let text: String = String::from_utf8_lossy(text).chars().take(500).collect();
                Err(self.socket.error(io::Error::other(format!("the peer says {text:?}"))))
            }
            message => Ok(message),
        }
    }

    /// Memory grows only with what has really arrived, whatever length a frame claims.
    fn fill(&mut self) -> io::Result<()> {
        self.received.drain(..std::mem::take(&mut self.consumed));
        self.received.shrink_to(4 * self.scratch.len().max(self.received.len()));
        let left = self.deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        if left == Some(Duration::ZERO) {
            return Err(ErrorKind::WouldBlock.into());
        }
        self.socket.stream.set_read_timeout(Some(left.unwrap_or(self.patience)))?;
        let mut arrived = match (&*self.socket.stream).read(&mut self.scratch) {
            Ok(0) => return Err(io::Error::new(ErrorKind::UnexpectedEof, "the peer hung up")),
            Ok(bytes) => &self.scratch[..bytes],
            Err(cause) if cause.kind() == ErrorKind::Interrupted => return Ok(()),
            Err(cause) => return Err(cause),
        };
        let Some(mut tls) = self.socket.tls.as_ref().map(lock) else {
            return self.received.write_all(arrived);
        };
        while !arrived.is_empty() {
            if tls.read_tls(&mut arrived)? == 0 {
                return Err(io::Error::new(ErrorKind::UnexpectedEof, "the peer closed TLS"));
            }
            let state = tls.process_new_packets().map_err(io::Error::other)?;
            tls.reader()
                .take(state.plaintext_bytes_to_read() as u64)
                .read_to_end(&mut self.received)?;
        }
        Ok(())
    }
}

impl Outbound {
    pub fn send(&mut self, message: &Message<'_>) -> Result<()> {
        message.encode(&mut self.queued);
        self.flush()
    }

    /// Like `send`, but it may wait for more to go with it.
    pub fn queue(&mut self, message: &Message<'_>) -> Result<()> {
        message.encode(&mut self.queued);
        if self.queued.len() < SEND_BYTES { Ok(()) } else { self.flush() }
    }

    /// Sends a heartbeat if nothing has been sent for `interval`.
    pub fn keep_alive(&mut self, interval: Duration) -> Result<()> {
        if self.last_sent.elapsed() < interval { Ok(()) } else { self.send(&Message::Heartbeat) }
    }

    /// Tells the peer why the connection ends, unless the connection itself has failed.
    pub fn hang_up(&mut self, error: &Error) {
        let text = match error {
            Error::Network { cause, .. } => {
                (cause.kind() == ErrorKind::InvalidData).then(|| cause.to_string())
            }
            error => Some(error.to_string()),
        };
        text.iter().for_each(|text| drop(self.send(&Message::Error(text.as_bytes()))));
        self.socket.shut_down();
    }

    pub fn flush(&mut self) -> Result<()> {
        let written = self.encrypt().and_then(|()| (&*self.socket.stream).write_all(&self.queued));
        if !self.queued.is_empty() {
            self.last_sent = Instant::now();
        }
        self.queued.clear();
        self.queued.shrink_to(4 * SEND_BYTES);
        written.map_err(|cause| self.socket.error(cause))
    }

    fn encrypt(&mut self) -> io::Result<()> {
        let Some(mut tls) = self.socket.tls.as_ref().map(lock) else { return Ok(()) };
        tls.writer().write_all(&self.queued)?;
        self.queued.clear();
        while tls.wants_write() {
            tls.write_tls(&mut self.queued)?;
        }
        Ok(())
    }
}
