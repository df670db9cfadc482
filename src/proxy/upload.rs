//! A request with a body. The body goes up while the answer comes down, because an origin may
//! answer early: with `100 Continue`, with a refusal, or with an echo.

use std::cell::Cell;
use std::pin::pin;

use futures_util::future::{Either, select};

use super::job::Job;
use super::origin::{self, Question};
use super::pass;
use super::problem::{Problem, Stop};
use super::responder::{Responder, push_framed};
use crate::http::{BodyDecoder, Framing, chunked};
use crate::io::{self, Conn, Reader, Writer};
use crate::upstream::Reuse;

pub(super) async fn answer(
    job: &Job,
    question: Question<'_>,
    input: &mut Reader,
    out: &mut Responder<'_>,
) -> Result<Option<Conn>, Stop> {
    let request = question.request;
    let link = origin::connect(job, &job.route, &job.target, Reuse::Recent).await?;
    let mut writer = link.conn.writer.twin();
    origin::write_request(job, &job.route, &job.target, question, writer.buffer());
    let (all_read, ended) = (Cell::new(false), Cell::new(false));
    let answered = {
        let upload = pin!(async {
            let result = send_body(job, request.framing, input, &mut writer, &all_read).await;
            ended.set(true);
            result
        });
        let download = pin!(async {
            let mut answer = origin::receive(job, request, link, out.interim(), || !ended.get()).await?;
            // What is left of a body would be taken for the next request, on either side.
            out.keep_alive = request.keep_alive && all_read.get();
            answer.head.keep_alive &= all_read.get();
            pass::respond(job, request, answer, out).await
        });
        match select(upload, download).await {
            Either::Left((Ok(()), download)) => download.await,
            Either::Left((Err(stop), _)) => Err(stop),
            Either::Right((answered, _)) => answered,
        }
    };
    match answered {
        Err(_) if out.tally.status != 0 => Err(Stop::Abort),
        other => other,
    }
}

/// It fails only for a fault of the client. An origin that stops reading may still have answered.
async fn send_body(
    job: &Job,
    framing: Framing,
    input: &mut Reader,
    origin: &mut Writer,
    all_read: &Cell<bool>,
) -> Result<(), Stop> {
    let (timeouts, mut body) = (&job.snapshot.timeouts, BodyDecoder::new(framing));
    loop {
        while !body.is_done() && !input.input().is_empty() {
            let step = body.decode(input.input()).map_err(|bad| Problem::of_client(400, bad))?;
            push_framed(origin, &input.input()[step.payload], framing);
            input.consume(step.consumed);
        }
        if body.is_done() && framing == Framing::Chunked {
            chunked::write_end(origin.buffer(), body.trailers());
        }
        all_read.set(body.is_done());
        if origin.flush(timeouts.origin_body).await.is_err() || body.is_done() {
            return Ok(());
        }
        match input.fill(timeouts.client_body).await {
            Ok(1..) => {}
            Ok(0) => return Err(Problem::of_client(400, "the request ends within its body").into()),
            Err(error) if error.kind() == io::ErrorKind::TimedOut => {
                let limit = humantime::format_duration(timeouts.client_body);
                return Err(Problem::of_client(
                    408,
                    format!("the body stalled for {limit} (timeouts.client-body)"),
                )
                .into());
            }
            Err(_) => return Err(Stop::Abort),
        }
    }
}
