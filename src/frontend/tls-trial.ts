/** Tests certificates with a handshake in memory, to find faults that would fail every client, such as an expiry. */
import { Duplex } from 'node:stream';
import type { Certificates } from '../nbd/credentials.js';
import { acceptTls, connectTls, describeTlsError } from '../nbd/tls.js';
import { errorMessage, ignore, UsageError } from '../util/errors.js';

/** Returns the client's identity, if it has a certificate. */
export async function tryCertificates(
  directory: string,
  server: Certificates,
  client: Certificates | undefined,
): Promise<string | undefined> {
  const refuse = (file: string) => (error: unknown) => {
    throw new UsageError(
      `${directory}/${file} would not be accepted (${describeTlsError(error).replace('TLS failed: ', '')}). It must be ` +
        'valid now, meant for its side and signed by ca-cert.pem, and ca-crl.pem must be current and not list it.',
    );
  };
  const [near, far] = joinedStreams();
  try {
    const accepting = acceptTls(far, server);
    accepting.catch((error: unknown) => setImmediate(() => near.destroy(new Error(errorMessage(error)))));
    await connectTls(near, client ?? { ca: server.ca, crl: server.crl }, null).catch(refuse('server-cert.pem'));
    return client && (await accepting.catch(refuse('client-cert.pem'))).identity;
  } finally {
    near.destroy();
    far.destroy();
  }
}

function joinedStreams(): [Duplex, Duplex] {
  const end = (other: 0 | 1): Duplex =>
    new Duplex({
      read: ignore,
      write(chunk: Buffer, _, done) {
        process.nextTick(() => ends[other].push(chunk));
        done();
      },
    }).on('error', ignore);
  const ends: [Duplex, Duplex] = [end(1), end(0)];
  return ends;
}
