import type { Duplex } from 'node:stream';
import type { RawSocket } from '../socket/raw-socket.js';
import type { Clock } from '../util/clock.js';

const MOST_PENDING = 128;
const AUTHENTICATION_LIMIT_MS = 10_000;

/** The connections that have not authenticated yet. They have limits of their own, so they cannot crowd clients out. */
export class PendingClients {
  private readonly waiting = new Map<Duplex, { from: string | undefined; cancelLimit: () => void }>();

  constructor(
    private readonly clock: Clock,
    private readonly onDropped: (from: string | undefined, cause: string) => void,
  ) {}

  /** At the limit this drops an old connection and keeps the new one. Otherwise idle ones could keep everybody out. */
  add(socket: Duplex): void {
    if (this.waiting.size >= MOST_PENDING) this.drop(this.oldestOfBusiest(), 'too many handshakes are open');
    const cancelLimit = this.clock.after(AUTHENTICATION_LIMIT_MS, () => this.drop(socket, 'it took too long'));
    this.waiting.set(socket, { from: (socket as Partial<RawSocket>).remoteAddress, cancelLimit });
    socket.once('close', () => this.remove(socket));
  }

  remove(socket: Duplex): void {
    this.waiting.get(socket)?.cancelLimit();
    this.waiting.delete(socket);
  }

  dropAll(): void {
    for (const socket of this.waiting.keys()) socket.destroy();
  }

  private drop(socket: Duplex, cause: string): void {
    this.onDropped(this.waiting.get(socket)?.from, cause);
    this.remove(socket);
    socket.destroy();
  }

  /** The oldest connection from the address that has the most. */
  private oldestOfBusiest(): Duplex {
    const counts = new Map<string | undefined, number>();
    for (const { from } of this.waiting.values()) counts.set(from, (counts.get(from) ?? 0) + 1);
    const most = Math.max(...counts.values());
    return [...this.waiting].find(([, { from }]) => counts.get(from) === most)![0];
  }
}
