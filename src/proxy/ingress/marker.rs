//! The DSCP mark of a client connection, which changes from one response to the next.

use socket2::Socket;

#[derive(Default)]
pub(crate) struct Marker {
    dscp: u8,
}

impl Marker {
    pub(crate) fn changes(&self, dscp: u8) -> bool {
        self.dscp != dscp
    }

    /// Marks all that leaves the socket from now on.
    pub(crate) fn set(&mut self, socket: &Socket, dscp: u8) {
        if self.changes(dscp) {
            self.dscp = dscp;
            // An IPv6 socket may carry either family. On an IPv4 socket the second call fails, and an
            // unmarked response is no reason to fail the request.
            let _ = socket.set_tos_v4(u32::from(dscp) << 2);
            let _ = socket.set_tclass_v6(u32::from(dscp) << 2);
        }
    }
}
