/** Takes the connections on which other hosts keep replicas of their logs in this host's local pools. */
import type { Environment } from '../io/environment.js';
import type { Inbox } from '../nbd/inbox.js';
import { parseJson } from '../util/document.js';
import { ForebayError } from '../util/errors.js';
import { Holder, type OfferedPool } from './holder.js';
import { greetingSchema, PROTOCOL_VERSION, versionSchema, type Greeting } from './messages.js';
import { PeerSession } from './peer-session.js';

export class PeerServer {
  /** By host, pool and channel. */
  private readonly channels = new Map<string, { readonly session: PeerSession; waiting?: Inbox }>();
  private readonly memory = { openBytes: 0 };

  /** @param pools by their names in the configuration */
  constructor(
    private readonly env: Pick<Environment, 'clock' | 'logger'>,
    private readonly own: { readonly host: string; readonly catalogId: string },
    private readonly pools: ReadonlyMap<string, OfferedPool>,
  ) {}

  /** Refuses a greeting, with the reason, or gives the function that takes its connection over. */
  greet(payload: Buffer): (inbox: Inbox) => void {
    const { catalogId, host } = this.own;
    const given = parseJson(payload.toString());
    const { version = PROTOCOL_VERSION } = versionSchema.safeParse(given).data ?? {};
    if (version !== PROTOCOL_VERSION)
      throw new ForebayError(
        `host ${host} speaks version ${PROTOCOL_VERSION} of the peer protocol, and not ${version}`,
      );
    const greeting = greetingSchema.safeParse(given).data;
    if (!greeting) throw new ForebayError('the greeting is not valid');
    if (greeting.catalogId !== catalogId)
      throw new ForebayError('the agent at that address belongs to another cluster');
    if (greeting.to !== host)
      throw new ForebayError(`the agent at that address is host ${host}. Give each host an --advertise of its own`);
    const pool = this.pools.get(greeting.pool);
    if (!pool) throw new ForebayError(`its configuration has no local pool named ${greeting.pool}`);
    return (inbox) => this.serve(inbox, greeting, pool);
  }

  /**
   * An owner that has lost a connection goes on over a new one. A write from the old one must not land on top of a later write,
   * so the new session begins only when the old one's requests have ended. Only the newest connection waits for that.
   */
  private serve(inbox: Inbox, greeting: Greeting, pool: OfferedPool): void {
    const { channels, env } = this;
    const key = `${greeting.from}/${greeting.pool}/${greeting.channel}`;
    const busy = channels.get(key);
    if (busy) {
      busy.session.drop();
      busy.waiting?.socket.destroy();
      busy.waiting = inbox;
      return;
    }
    const session = new PeerSession(env.logger, inbox, new Holder(env.clock, pool), greeting.from, this.memory);
    channels.set(key, { session });
    void session.ended.then(() => {
      const { waiting } = channels.get(key)!;
      channels.delete(key);
      if (waiting && !waiting.socket.destroyed) this.serve(waiting, greeting, pool);
    });
  }
}
