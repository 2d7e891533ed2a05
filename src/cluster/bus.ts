/** What a cluster's agents share besides storage. All of it is advice: any message may be lost, and all state too. */
import type { Message } from './messages.js';

export interface CoordinatorTerm {
  /** The token of the agent that coordinates. */
  readonly holder: string;
  readonly term: number;
}

export interface Bus {
  /** Sends a message to one host. Fails, or loses it, while the bus is down. */
  send(to: string, message: Message): Promise<void>;
  onMessage: (message: Message) => void;
  /**
   * Takes the coordinator's place if it is free and `wanted`, or keeps it for another while, and says who has it.
   * A new term is above `knownTerm`, so terms rise even when the bus has forgotten them.
   */
  campaign(token: string, knownTerm: number, wanted: boolean): Promise<CoordinatorTerm | undefined>;
  resign(token: string): Promise<void>;
  close(): void;
}

/** A place that its holder does not renew is free after this time. */
export const TERM_LAPSES_MS = 3000;

/** For a host on its own, which coordinates itself and has nobody to talk to. */
export class LocalBus implements Bus {
  onMessage: (message: Message) => void = () => {};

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
