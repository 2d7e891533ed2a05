import { repeat } from '../util/clock.js';
import type { Environment } from '../io/environment.js';
import { ignore } from '../util/errors.js';
import { TERM_LAPSES_MS } from './bus.js';
import type { Bus, CoordinatorTerm } from './bus.js';

const CAMPAIGN_EVERY_MS = 500;
/** Long enough for every other agent to have tried. */
const ABSTAIN_MS = 2000;

/** Keeps one agent as the coordinator. Two may overlap briefly, which is harmless: plans carry their term. */
export class Election {
  knownTerm = 0;
  private readonly token: string;
  private last: (CoordinatorTerm & { atMs: number }) | undefined;
  private abstainUntilMs = 0;
  private readonly stopCampaigning: () => void;

  constructor(
    private readonly env: Omit<Environment, 'files'>,
    private readonly bus: Bus,
    host: string,
  ) {
    this.token = `${host}/${env.randomId()}`;
    this.stopCampaigning = repeat(env.clock, CAMPAIGN_EVERY_MS, () => this.campaign().catch(ignore));
  }

  /** Null while the bus is down or the place is free. */
  get coordinator(): string | null {
    return this.current?.holder.split('/')[0] ?? null;
  }

  /** The term in which this agent coordinates, if it does. */
  get ownTerm(): number | undefined {
    return this.current?.holder === this.token ? this.current.term : undefined;
  }

  heardOf(term: number): void {
    this.knownTerm = Math.max(this.knownTerm, term);
  }

  async stepDown(): Promise<void> {
    this.abstainUntilMs = this.env.clock.nowMs() + ABSTAIN_MS;
    await this.bus.resign(this.token);
    this.last = undefined;
  }

  async stop(): Promise<void> {
    this.stopCampaigning();
    await this.stepDown().catch(ignore);
  }

  private get current(): CoordinatorTerm | undefined {
    return this.last && this.env.clock.nowMs() - this.last.atMs < TERM_LAPSES_MS ? this.last : undefined;
  }

  private async campaign(): Promise<void> {
    const atMs = this.env.clock.nowMs();
    const term = await this.bus.campaign(this.token, this.knownTerm, atMs >= this.abstainUntilMs);
    if (term?.holder === this.token && term.term !== this.ownTerm)
      this.env.logger.info({ term: term.term }, 'coordinating');
    this.last = term && { ...term, atMs };
    this.heardOf(term?.term ?? 0);
  }
}
