/**
 * The bus carries messages between a cluster's agents and elects their coordinator. Nothing on it is needed for safety:
 * any message may be lost, and so may all of its state.
 */
import { ignore } from '../util/errors.js';
import type { Message, MessageOf } from './messages.js';

export interface CoordinatorTerm {
  /** The token of the agent that coordinates. */
  readonly holder: string;
  readonly term: number;
}

export interface Bus {
  /** Sends a message to one host. While the bus is down, the call fails or the message is lost. */
  send(to: string, message: Message): Promise<void>;
  onMessage: (message: Message) => void;
  /**
   * Returns who the coordinator is. The caller becomes the coordinator if there is none and it is `wanted`, and renews
   * its term if it is the coordinator already. A new term is above `knownTerm`, so terms rise even after a flush of
   * Redis.
   */
  campaign(token: string, knownTerm: number, wanted: boolean): Promise<CoordinatorTerm | undefined>;
  resign(token: string): Promise<void>;
  close(): void;
}

/** A coordinator that does not renew its term for this long is no longer the coordinator. */
export const TERM_LAPSES_MS = 3000;

/** The bus of a host that has no Redis. That host is always the coordinator, and it can reach no other. */
export class LocalBus implements Bus {
  onMessage: (message: Message) => void = ignore;

  send(): Promise<void> {
    return Promise.reject(new Error('there is no Redis'));
  }

  campaign(holder: string): Promise<CoordinatorTerm> {
    return Promise.resolve({ holder, term: 1 });
  }

  resign(): Promise<void> {
    return Promise.resolve();
  }

  close(): void {}
}

/** Passes each message that arrives on a bus to the listeners for its type. */
export class Messages {
  private readonly listeners: ((message: Message) => void)[] = [];

  constructor(private readonly bus: Bus) {
    bus.onMessage = (message) => {
      for (const listener of this.listeners) listener(message);
    };
  }

  on<Type extends Message['type']>(type: Type, listener: (message: MessageOf<Type>) => void): void {
    this.listeners.push((message) => message.type === type && listener(message as MessageOf<Type>));
  }

  send(to: string, message: Message): Promise<void> {
    return this.bus.send(to, message);
  }

  /** Sends a message and ignores a failure. It suits messages that are sent again and again, such as reports. */
  post(to: string, message: Message): void {
    this.send(to, message).catch(ignore);
  }
}
