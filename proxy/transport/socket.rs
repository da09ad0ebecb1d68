//! An open connection to a vendor, whatever it runs through.

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_util::either::Either;

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send + Sync {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync> Stream for T {}

/// Plain TCP is kept apart, so that it costs no dynamic call.
pub type Socket = Either<TcpStream, Box<dyn Stream>>;
