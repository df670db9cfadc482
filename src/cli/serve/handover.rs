//! SIGUSR2: hands the sockets and the store to a new process, started from the binary now on disk.
//!
//! ```text
//! old process                              new process
//! starts it, sends the sockets      ──►    loads the settings, looks at the store
//!                                   ◄──    Prepared
//! stops accepting, flushes
//! Released                          ──►    opens the store, accepts
//!                                   ◄──    Serving
//! finishes its responses, exits
//! ```
//!
//! - One of the two holds each listening socket at every moment, so no connection is refused.
//! - Until `Prepared` the old process has given up nothing, and goes on if the new one fails.
//! - The two may be different releases: a word keeps its byte and its meaning for good.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command};
use std::time::Duration;

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags, recvmsg, sendmsg,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};

use crate::shard::{Inherited, Sockets};

/// Tells a new process that its standard input leads to the old one.
const VARIABLE: &str = "MILLPOND_HANDOVER";
/// Long block lists take a while to load.
const PREPARE_TIMEOUT: Duration = Duration::from_secs(120);
/// Opening a store takes seconds after a flush, and minutes if its checkpoint cannot be used.
const START_TIMEOUT: Duration = Duration::from_secs(600);

/// Begins the next listener.
const LISTENER: u8 = b'L';
/// Carries one socket of that listener.
const SOCKET: u8 = b'S';
/// Carries the admin socket, which is the last.
const ADMIN: u8 = b'A';
const PREPARED: u8 = b'P';
const RELEASED: u8 = b'R';
const SERVING: u8 = b'V';

/// The new process, as the old one holds it. Dropped before it serves, it is killed.
pub(super) struct Successor {
    child: Option<Child>,
    line: tokio::net::UnixStream,
}

impl Successor {
    /// Returns once the new process lacks nothing but the store.
    pub(super) async fn prepare(binary: &Path, sockets: &Sockets) -> io::Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        let line = tokio::net::UnixStream::from_std(ours)?;
        let mut words = std::env::args_os();
        let child = Command::new(binary)
            .arg0(words.next().unwrap_or_default())
            .args(words)
            .env(VARIABLE, "1")
            .env_remove("WATCHDOG_PID")
            .stdin(OwnedFd::from(theirs))
            .spawn()
            .map_err(|cause| io::Error::other(format!("cannot start {}: {cause}", binary.display())))?;
        let mut successor = Self { child: Some(child), line };
        let steps = async {
            for listener in sockets.listeners() {
                successor.line.write_u8(LISTENER).await?;
                for socket in listener {
                    successor.send(SOCKET, socket.as_fd()).await?;
                }
            }
            successor.send(ADMIN, sockets.admin.as_fd()).await?;
            expect(successor.line.read_u8().await?, PREPARED)
        };
        within(PREPARE_TIMEOUT, steps).await.map(|()| successor)
    }

    /// Lets it open the store. Returns its process id once it serves.
    pub(super) async fn start(mut self) -> io::Result<u32> {
        let steps = async {
            self.line.write_u8(RELEASED).await?;
            expect(self.line.read_u8().await?, SERVING)
        };
        within(START_TIMEOUT, steps).await?;
        Ok(self.child.take().map_or(0, |child| child.id()))
    }

    async fn send(&self, word: u8, descriptor: BorrowedFd<'_>) -> io::Result<()> {
        let attempt = || {
            let (descriptors, mut space) =
                ([descriptor], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
            let mut control = SendAncillaryBuffer::new(&mut space);
            control.push(SendAncillaryMessage::ScmRights(&descriptors));
            Ok(sendmsg(&self.line, &[IoSlice::new(&[word])], &mut control, SendFlags::NOSIGNAL)?)
        };
        self.line.async_io(Interest::WRITABLE, attempt).await.map(drop)
    }
}

impl Drop for Successor {
    fn drop(&mut self) {
        if let Some(mut child) = self.child.take() {
            // One that failed gets a moment to say why. One that is stuck on a disk may be slow to die.
            std::thread::spawn(move || {
                std::thread::sleep(Duration::from_secs(1));
                child.kill().and_then(|()| child.wait())
            });
        }
    }
}

async fn within(limit: Duration, steps: impl Future<Output = io::Result<()>>) -> io::Result<()> {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    match tokio::time::timeout(limit, steps).await {
        Ok(Err(error)) if matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof) => {
            Err(io::Error::other("the new process ended; its own message says why"))
        }
        Ok(result) => result,
        Err(_) => Err(io::Error::other(format!("the new process took more than {limit:?}"))),
    }
}

fn expect(word: u8, wanted: u8) -> io::Result<()> {
    if word == wanted { Ok(()) } else { Err(io::Error::other("the other process speaks another protocol")) }
}

/// The old process, as the new one holds it.
pub(super) struct Predecessor {
    line: UnixStream,
}

impl Predecessor {
    /// Takes the sockets from the old process, if this one was started by an upgrade.
    pub(super) fn meet() -> io::Result<(Option<Self>, Inherited)> {
        let mut inherited = Inherited::default();
        if std::env::var_os(VARIABLE).is_none() {
            return Ok((None, inherited));
        }
        let predecessor = Self { line: io::stdin().as_fd().try_clone_to_owned()?.into() };
        while inherited.admin.is_none() {
            match (predecessor.receive()?, inherited.listeners.last_mut()) {
                ((LISTENER, None), _) => inherited.listeners.push(Vec::new()),
                ((SOCKET, Some(socket)), Some(listener)) => listener.push(socket.into()),
                ((ADMIN, Some(socket)), _) => inherited.admin = Some(socket.into()),
                _ => return Err(io::Error::other("the old process did not send its sockets")),
            }
        }
        Ok((Some(predecessor), inherited))
    }

    /// Says that this process is prepared, and waits until the store is free.
    pub(super) fn await_store(&mut self) -> io::Result<()> {
        let mut word = [0];
        let answered = self.line.write_all(&[PREPARED]).and_then(|()| self.line.read_exact(&mut word));
        answered.map_err(|_| io::Error::other("the old process called the upgrade off"))?;
        expect(word[0], RELEASED)
    }

    pub(super) fn relieve(mut self) {
        // If it has ended meanwhile, this process serves all the same.
        let _ = self.line.write_all(&[SERVING]);
    }

    fn receive(&self) -> io::Result<(u8, Option<OwnedFd>)> {
        let (mut word, mut space) = ([0], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
        let mut control = RecvAncillaryBuffer::new(&mut space);
        recvmsg(&self.line, &mut [IoSliceMut::new(&mut word)], &mut control, RecvFlags::CMSG_CLOEXEC)?;
        let descriptor = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
            _ => None,
        });
        Ok((word[0], descriptor))
    }
}
