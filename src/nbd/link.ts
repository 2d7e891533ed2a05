import { setMaxListeners } from 'node:events';
import { connect } from 'node:net';
import { userInfo } from 'node:os';
import type { Duplex } from 'node:stream';
import type { Address } from '../io/address.js';
import type { Environment } from '../io/environment.js';
import type { Clock } from '../util/clock.js';
import { errorMessage, ForebayError, ignore, IoError, UsageError } from '../util/errors.js';
import type { Logger } from '../util/logger.js';
import { backoffMs, retry } from '../util/retry.js';
import { formatDuration } from '../util/units.js';
import { askForTls, shakeHands, type ExportInfo } from './client-handshake.js';
import { ConnectionLostError, NbdClient } from './client.js';
import { keyOf, readCertificates, readKeys, type ClientCredentials } from './credentials.js';
import { Inbox } from './inbox.js';
import { connectTls, hostnameOf, type ConnectTls } from './tls.js';
import { formatNbdUri, type NbdTarget, type TlsParameters } from './uri.js';
import { ExportFlag } from './wire.js';

type Services = Pick<Environment, 'clock' | 'logger'>;

const KEEP_ALIVE_MS = 10_000;
const LONGEST_RECONNECT_PAUSE_MS = 500;

/** Keeps a connection to one export, making a new one whenever the last has ended. */
export class Link {
  private connecting: Promise<void> | undefined;
  private readonly closing = new AbortController();

  private constructor(
    private readonly env: Services,
    private readonly target: NbdTarget,
    private readonly timeoutMs: number,
    private client: NbdClient,
    /** What the first connection was offered. A later one must have the same size, and no larger block size. */
    readonly exportInfo: ExportInfo,
  ) {
    // Every call in flight may be waiting with this signal.
    setMaxListeners(0, this.closing.signal);
  }

  static async open(env: Services, target: NbdTarget, timeoutMs: number): Promise<Link> {
    const client = await dialTarget(env, target, timeoutMs, env.logger).catch((error: unknown) => {
      if (error instanceof UsageError) throw error;
      throw new ForebayError(
        `cannot use ${formatNbdUri(target)}: ${errorMessage(error)}. Check that server and the URI.`,
      );
    });
    return new Link(env, target, timeoutMs, client, client.exportInfo);
  }

  /** Runs `work`, and runs it again on a new connection if it loses its own, until the timeout is over. */
  use<T>(work: (client: NbdClient) => Promise<T>): Promise<T> {
    const { clock } = this.env;
    const deadlineMs = clock.nowMs() + this.timeoutMs;
    const attempt = (): Promise<T> => {
      if (this.client.isUsable) return work(this.client);
      this.connecting ??= this.reconnect().finally(() => (this.connecting = undefined));
      return this.connecting.then(() => work(this.client));
    };
    return retry(clock, attempt, {
      signal: this.closing.signal,
      giveUp: (error) => !(error instanceof ConnectionLostError) || clock.nowMs() >= deadlineMs,
      pauseMs: reconnectPauseMs,
    });
  }

  /**
   * Drops a silent connection, so that the next call makes a new one. It does nothing while a change is in flight, because
   * the server might still carry that change out after later ones.
   */
  abandonIfSafe(client: NbdClient): void {
    if (!client.hasChangesInFlight) client.abandon();
  }

  async close(): Promise<void> {
    this.closing.abort(new IoError('EIO', 'the connection to the NBD server was closed'));
    await this.connecting?.catch(ignore);
    this.client.disconnect();
    const cancel = this.env.clock.after(LONGEST_RECONNECT_PAUSE_MS, () => this.client.abandon());
    await this.client.closed;
    cancel();
  }

  private async reconnect(): Promise<void> {
    // Waiting for the old connection's last replies keeps its changes ahead of the new one's.
    const cause = await this.client.closed;
    const client = await dialTarget(this.env, this.target, this.timeoutMs, { warn: ignore }).catch((error: unknown) => {
      throw new ConnectionLostError(errorMessage(error));
    });
    const { sizeBytes, blockBytes } = this.exportInfo;
    if (client.exportInfo.sizeBytes !== sizeBytes || client.exportInfo.blockBytes > blockBytes) {
      client.disconnect();
      throw new IoError('EIO', `the export came back with another size or block size (it had ${sizeBytes} bytes)`);
    }
    this.client = client;
    this.env.logger.warn({ uri: formatNbdUri(this.target), cause }, 'connected to the datastore again');
  }
}

function reconnectPauseMs(failures: number): number {
  return Math.min(backoffMs(failures), LONGEST_RECONNECT_PAUSE_MS);
}

export function connectTo(address: Address): Duplex {
  return connect({ ...address, noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_MS });
}

/** Makes an NBD client of a socket. The socket is destroyed on failure. */
export function dial(
  env: Pick<Environment, 'clock'>,
  socket: Duplex,
  exportName: string,
  timeoutMs: number,
  startTls?: ConnectTls,
): Promise<NbdClient> {
  return negotiate(
    env.clock,
    { socket, timeoutMs, startTls },
    async (inbox, flags) =>
      new NbdClient(inbox.socket, inbox, await shakeHands(inbox.socket, inbox, exportName, flags)),
  );
}

/**
 * Starts TLS if asked to, and then runs the rest of a handshake, all within a time limit. The socket is destroyed on failure.
 * @param rest gets the handshake flags if the server has greeted already
 */
export async function negotiate<T>(
  clock: Clock,
  { socket, timeoutMs, startTls }: { socket: Duplex; timeoutMs: number; startTls?: ConnectTls },
  rest: (inbox: Inbox, flags: number | undefined) => Promise<T>,
): Promise<T> {
  let inbox = new Inbox(socket);
  let flags: number | undefined;
  const cancel = clock.after(timeoutMs, () =>
    inbox.socket.destroy(new Error(`no answer in ${formatDuration(timeoutMs)}`)),
  );
  try {
    if (startTls) {
      flags = await askForTls(socket, inbox);
      inbox = new Inbox(await startTls(socket));
    }
    return await rest(inbox, flags);
  } catch (error) {
    inbox.socket.destroy();
    // In TLS 1.3 a client has finished its handshake before the server has judged its certificate.
    if (flags === undefined || !(error instanceof IoError)) throw error;
    throw new ForebayError(`${error.message} after the TLS handshake; the server may have refused the certificate`);
  } finally {
    cancel();
  }
}

/** The credentials are read for each connection, so renewed ones need no restart. */
async function dialTarget(
  env: Services,
  { address, exportName, tls }: NbdTarget,
  timeoutMs: number,
  warner: Pick<Logger, 'warn'>,
): Promise<NbdClient> {
  const credentials = tls && (await readCredentials(warner, tls));
  const hostname = tls?.hostname ?? hostnameOf(address);
  const startTls = credentials && ((plain: Duplex) => connectTls(plain, credentials, hostname));
  const client = await dial(env, connectTo(address), exportName, timeoutMs, startTls);
  if (!(client.exportInfo.flags & ExportFlag.readOnly)) return client;
  client.abandon();
  throw new ForebayError('the export is read-only');
}

async function readCredentials(warner: Pick<Logger, 'warn'>, tls: TlsParameters): Promise<ClientCredentials> {
  const { certificates, pskFile, user } = tls;
  if (certificates) return readCertificates(warner, certificates, 'client', false);
  if (pskFile) return keyOf(await readKeys(warner, pskFile), user ?? userInfo().username, pskFile);
  throw new UsageError('an nbds URI needs credentials. Add ?tls-certificates=DIR or ?tls-psk-file=FILE.');
}
