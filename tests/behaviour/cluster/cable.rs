//! A TCP relay with a fixed address, which a test can move, cut, silence and listen in on.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;

use parking_lot::Mutex;

pub(super) struct Cable {
    pub(super) address: SocketAddr,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    far_end: Option<SocketAddr>,
    connections: usize,
    /// On the connections with lower numbers, bytes vanish and neither end is told.
    silent_below: usize,
    is_dropped: bool,
    sockets: Vec<TcpStream>,
    carried: Vec<u8>,
}

impl Cable {
    /// It closes every connection until it is plugged in.
    pub(super) fn unplugged() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let cable = Self { address: listener.local_addr().unwrap(), state: Arc::default() };
        let shared = cable.state.clone();
        std::thread::spawn(move || {
            for near in listener.incoming().flatten().take_while(|_| !shared.lock().is_dropped) {
                let mut state = shared.lock();
                let Some(far) = state.far_end.and_then(|address| TcpStream::connect(address).ok()) else {
                    continue;
                };
                let number = state.connections;
                state.connections += 1;
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let (from, to, shared) =
                        (from.try_clone().unwrap(), to.try_clone().unwrap(), shared.clone());
                    std::thread::spawn(move || carry(from, to, number, &shared));
                }
                state.sockets.extend([near, far]);
            }
        });
        cable
    }

    pub(super) fn plug_into(&self, far_end: SocketAddr) {
        self.cut();
        self.state.lock().far_end = Some(far_end);
    }

    pub(super) fn cut(&self) {
        let mut state = self.state.lock();
        (state.far_end, state.silent_below) = (None, 0);
        state.sockets.drain(..).for_each(|socket| _ = socket.shutdown(Shutdown::Both));
    }

    pub(super) fn silence(&self) {
        self.state.lock().silent_below = usize::MAX;
    }

    pub(super) fn silence_open_connections(&self) {
        let mut state = self.state.lock();
        state.silent_below = state.connections;
    }

    pub(super) fn has_carried(&self, text: &str) -> bool {
        memchr::memmem::find(&self.state.lock().carried, text.as_bytes()).is_some()
    }
}

impl Drop for Cable {
    fn drop(&mut self) {
        self.cut();
        self.state.lock().is_dropped = true;
        // Wakes the accepting thread.
        let _ = TcpStream::connect(self.address);
    }
}

fn carry(mut from: TcpStream, mut to: TcpStream, number: usize, state: &Mutex<State>) {
    let mut buffer = vec![0; 64 * 1024];
    to.set_nodelay(true).unwrap_or_default();
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        if number >= state.lock().silent_below {
            state.lock().carried.extend(&buffer[..count]);
            if to.write_all(&buffer[..count]).is_err() {
                break;
            }
        }
    }
    if number >= state.lock().silent_below {
        let _ = to.shutdown(Shutdown::Both);
    }
}
