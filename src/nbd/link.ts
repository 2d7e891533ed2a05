import { connect } from 'node:net';
import type { Duplex } from 'node:stream';
import type { Address } from '../io/address.js';
import { backoffMs, Signal } from '../io/clock.js';
import type { Environment } from '../io/environment.js';
import { errorMessage, ForebayError, ignore, IoError } from '../io/errors.js';
import { formatDuration } from '../io/units.js';
import { shakeHands } from './client-handshake.js';
import type { Terms } from './client-handshake.js';
import { ConnectionLostError, NbdClient } from './client.js';
import { Inbox } from './inbox.js';
import { formatNbdUri } from './uri.js';
import type { NbdTarget } from './uri.js';
import { ExportFlag } from './wire.js';

type Services = Pick<Environment, 'clock' | 'logger'>;

const KEEP_ALIVE_MS = 10_000;
const LONGEST_RECONNECT_PAUSE_MS = 500;

/** Keeps a connection to one export, making a new one whenever the last has ended. */
export class Link {
  private connecting: Promise<void> | undefined;
  private closed = false;
  private readonly closing: Signal;

  private constructor(
    private readonly env: Services,
    private readonly target: NbdTarget,
    private readonly timeoutMs: number,
    private client: NbdClient,
    /** Those of the first connection. Later ones must be able to do the same. */
    readonly terms: Terms,
  ) {
    this.closing = new Signal(env.clock);
  }

  static async open(env: Services, target: NbdTarget, timeoutMs: number): Promise<Link> {
    const client = await dial(env, connectTo(target.address), target.exportName, timeoutMs).catch((error: unknown) => {
      throw new ForebayError(
        `cannot use ${formatNbdUri(target)}: ${errorMessage(error)}. Check that server and the URI.`,
      );
    });
    return new Link(env, target, timeoutMs, client, client.terms);
  }

  /** Runs `work`, and runs it again on a new connection if it loses its own, until the timeout is over. */
  async use<T>(work: (client: NbdClient) => Promise<T>): Promise<T> {
    const { clock } = this.env;
    const deadlineMs = clock.nowMs() + this.timeoutMs;
    for (let failures = 0; ; failures++) {
      if (this.closed) throw new IoError('EIO', 'the connection to the NBD server was closed');
      try {
        if (!this.client.isUsable)
          await (this.connecting ??= this.reconnect().finally(() => (this.connecting = undefined)));
        return await work(this.client);
      } catch (error) {
        if (!(error instanceof ConnectionLostError) || clock.nowMs() >= deadlineMs) throw error;
      }
      await this.closing.wait(Math.min(backoffMs(failures), LONGEST_RECONNECT_PAUSE_MS));
    }
  }

  /**
   * Gives a silent connection up, so that the next call makes a new one. Never while a change is in flight on it:
   * the server might still carry that out after later ones.
   */
  abandonIfSafe(client: NbdClient): void {
    if (!client.hasChangesInFlight) client.abandon();
  }

  async close(): Promise<void> {
    this.closed = true;
    this.closing.notify();
    await this.connecting?.catch(ignore);
    this.client.disconnect();
    const cancel = this.env.clock.after(LONGEST_RECONNECT_PAUSE_MS, () => this.client.abandon());
    await this.client.closed;
    cancel();
  }

  private async reconnect(): Promise<void> {
    // Waiting for the old connection's last replies keeps its changes ahead of the new one's.
    const cause = await this.client.closed;
    const { address, exportName } = this.target;
    const client = await dial(this.env, connectTo(address), exportName, this.timeoutMs).catch((error: unknown) => {
      throw new ConnectionLostError(errorMessage(error));
    });
    const { sizeBytes, blockBytes } = this.terms;
    if (client.terms.sizeBytes !== sizeBytes || client.terms.blockBytes > blockBytes) {
      client.disconnect();
      throw new IoError('EIO', `the export came back with another size or block size (it had ${sizeBytes} bytes)`);
    }
    this.client = client;
    this.env.logger.warn({ uri: formatNbdUri(this.target), cause }, 'connected to the datastore again');
  }
}

export function connectTo(address: Address): Duplex {
  return connect({ ...address, noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_MS });
}

export async function dial(
  env: Pick<Environment, 'clock'>,
  socket: Duplex,
  exportName: string,
  timeoutMs: number,
): Promise<NbdClient> {
  const inbox = new Inbox(socket);
  const cancel = env.clock.after(timeoutMs, () =>
    socket.destroy(new Error(`no answer in ${formatDuration(timeoutMs)}`)),
  );
  try {
    const terms = await shakeHands(socket, inbox, exportName);
    if (terms.flags & ExportFlag.readOnly) throw new ForebayError('the export is read-only');
    return new NbdClient(socket, inbox, terms);
  } catch (error) {
    socket.destroy();
    throw error;
  } finally {
    cancel();
  }
}
