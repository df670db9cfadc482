//! The admin port: metrics, health, the status page, look-ups and purges.
//!
//! It runs on the control thread and reaches the cache only through [`Appliance`].

mod appliance;
mod guard;
mod page;
mod routes;
mod token;

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;

pub(crate) use appliance::{Appliance, Fact, Failure, Lookup, Presence, Purge};
pub(crate) use token::read_token;

const CONNECTION_LIMIT: usize = 256;
const HEAD_LIMIT_BYTES: usize = 256 << 10;
/// For a request head to arrive, and so also for an idle connection.
const HEAD_TIMEOUT: Duration = Duration::from_secs(20);
/// A connection is asked to end after this long, and is cut after as long again.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(120);
/// Lets a client that has only just connected send its request.
const LAST_CALL: Duration = Duration::from_millis(200);
const ACCEPT_RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Serves the admin routes until the future is dropped. It fails only if it cannot start.
pub(crate) async fn serve(
    listener: std::net::TcpListener,
    appliance: Arc<dyn Appliance>,
) -> std::io::Result<Infallible> {
    accept(listener, Some(appliance)).await
}

/// Serves `/metrics`, `/healthz` and `/readyz` for a process that has no cache.
pub(crate) async fn serve_metrics(listener: std::net::TcpListener) -> std::io::Result<Infallible> {
    accept(listener, None).await
}

async fn accept(
    listener: std::net::TcpListener,
    appliance: Option<Arc<dyn Appliance>>,
) -> std::io::Result<Infallible> {
    listener.set_nonblocking(true)?;
    let listener = TcpListener::from_std(listener)?;
    let places = Arc::new(Semaphore::new(CONNECTION_LIMIT));
    // Never sent on: connections see it dropped with this future.
    let (_open, closing) = watch::channel(());
    loop {
        let place = Arc::clone(&places).acquire_owned().await.map_err(std::io::Error::other)?;
        match listener.accept().await {
            Ok((stream, _)) => {
                let (appliance, closing) = (appliance.clone(), closing.clone());
                tokio::spawn(async move {
                    converse(stream, appliance, closing).await;
                    drop(place);
                });
            }
            // Out of descriptors, most likely: they come back when clients leave.
            Err(_) => tokio::time::sleep(ACCEPT_RETRY_PAUSE).await,
        }
    }
}

async fn converse(
    stream: TcpStream,
    appliance: Option<Arc<dyn Appliance>>,
    mut closing: watch::Receiver<()>,
) {
    let Ok(client) = stream.peer_addr() else { return };
    let answer = service_fn(|request: hyper::Request<hyper::body::Incoming>| {
        let appliance = appliance.clone();
        async move { Ok::<_, Infallible>(routes::answer(&request.into_parts().0, client.ip(), appliance).await) }
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .max_buf_size(HEAD_LIMIT_BYTES)
        .half_close(true)
        .title_case_headers(true)
        .serve_connection(TokioIo::new(stream), answer);
    let mut connection = pin!(connection);
    let time_to_end = async {
        let _ = timeout(CONNECTION_LIFETIME, closing.changed()).await;
        tokio::time::sleep(LAST_CALL).await;
    };
    tokio::select! {
        _ = &mut connection => return,
        () = time_to_end => connection.as_mut().graceful_shutdown(),
    }
    // However it ends, there is nothing more to do for this client.
    let _ = timeout(CONNECTION_LIFETIME, connection).await;
}
