//! A network between a follower and its leader that can be frozen, cut, slowed and made to lie.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::Duration;

use crate::support::ANY_PORT;

pub struct Proxy {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
pub struct State {
    pub target: Option<SocketAddr>,
    /// Nothing moves, and neither side is told.
    pub is_frozen: bool,
    /// What the leader sends is passed on in pieces of this size, a millisecond apart.
    pub piece_bytes: Option<usize>,
    /// How many more bytes the leader sends before one is damaged.
    pub damage_after: Option<usize>,
    /// How many more bytes the leader sends before the network freezes.
    pub freeze_after: Option<usize>,
    /// From the leader.
    pub bytes_passed: usize,
    pub connections: usize,
    open: Vec<TcpStream>,
    is_closed: bool,
}

impl Proxy {
    pub fn to(target: SocketAddr) -> Self {
        let listener = TcpListener::bind(ANY_PORT).unwrap();
        let state = Arc::new(Mutex::new(State { target: Some(target), ..State::default() }));
        let proxy = Self { address: listener.local_addr().unwrap(), state: state.clone() };
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let mut locked = state.lock().unwrap();
                if locked.is_closed {
                    return;
                }
                locked.connections += 1;
                let Some(Ok(far)) = locked.target.map(TcpStream::connect) else { continue };
                for (from, to, is_downstream) in [(&near, &far, false), (&far, &near, true)] {
                    let [from, to, kept] = [from, to, to].map(|it| it.try_clone().unwrap());
                    kept.set_nodelay(true).unwrap();
                    locked.open.push(kept);
                    let state = state.clone();
                    thread::spawn(move || relay(from, to, is_downstream, &state));
                }
            }
        });
        proxy
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Closes every connection, and sends new ones to `target`, or turns them away.
    pub fn redirect(&self, target: Option<SocketAddr>) {
        let mut state = self.state();
        state.open.drain(..).for_each(|stream| drop(stream.shutdown(Shutdown::Both)));
        (state.target, state.is_frozen) = (target, false);
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.redirect(None);
        self.state().is_closed = true;
        let _ = TcpStream::connect(self.address);
    }
}

fn relay(mut from: TcpStream, mut to: TcpStream, is_downstream: bool, state: &Mutex<State>) {
    let mut buffer = vec![0; 64 << 10];
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        let mut rest = &mut buffer[..count];
        while !rest.is_empty() {
            let (bytes, is_slow) = state.lock().unwrap().pass(rest, is_downstream);
            if to.write_all(rest.split_off_mut(..bytes).unwrap()).is_err() {
                return drop(from.shutdown(Shutdown::Both));
            }
            if is_slow {
                thread::sleep(Duration::from_millis(1));
            }
        }
    }
    let _ = to.shutdown(Shutdown::Write);
}

impl State {
    /// How many of `bytes` go now, and whether to pause after them.
    fn pass(&mut self, bytes: &mut [u8], is_downstream: bool) -> (usize, bool) {
        if self.is_frozen || !is_downstream {
            return if self.is_frozen { (0, true) } else { (bytes.len(), false) };
        }
        let limits = self.piece_bytes.into_iter().chain(self.freeze_after);
        let count = limits.fold(bytes.len(), usize::min);
        if let Some(at) = self.damage_after.take_if(|at| *at < count) {
            bytes[at] ^= 0x10;
        }
        self.damage_after.iter_mut().chain(&mut self.freeze_after).for_each(|left| *left -= count);
        self.is_frozen = self.freeze_after.take_if(|left| *left == 0).is_some();
        self.bytes_passed += count;
        (count, self.piece_bytes.is_some())
    }
}
