//! What systemd is told. Without systemd, all of this does nothing.

use std::sync::Arc;

use sd_notify::NotifyState;

use crate::admin::Appliance;

pub(super) fn tell(news: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(news) {
        tracing::warn!("cannot reach systemd at NOTIFY_SOCKET: {error}");
    }
}

/// Reports in for as long as every shard answers, so that one stuck shard gets the process restarted.
pub(super) async fn feed_watchdog(appliance: Arc<dyn Appliance>) {
    let Some(patience) = sd_notify::watchdog_enabled() else { return };
    loop {
        tokio::time::sleep(patience / 4).await;
        appliance.roll_call().await;
        tell(&[NotifyState::Watchdog]);
    }
}
