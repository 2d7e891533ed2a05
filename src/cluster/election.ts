import type { Environment } from '../io/environment.js';
import { ignore } from '../util/errors.js';
import { repeat, type BackgroundTask } from '../util/task.js';
import { TERM_LAPSES_MS, type Bus, type CoordinatorTerm } from './bus.js';

const CAMPAIGN_EVERY_MS = 500;
/** After it steps down, an agent stays out of the election for this long, so that every other agent has its chance. */
const ABSTAIN_MS = 2000;

/**
 * Takes part in the election of the cluster's coordinator. Two agents may briefly both act as the coordinator. That is
 * harmless, because each plan carries its term and hosts ignore plans of an older term.
 */
export class Election {
  /** The highest term that this agent has heard of. */
  knownTerm = 0;
  private readonly token: string;
  private last: (CoordinatorTerm & { atMs: number }) | undefined;
  private abstainUntilMs = 0;
  private readonly campaigning: BackgroundTask;

  constructor(
    private readonly env: Omit<Environment, 'files'>,
    private readonly bus: Bus,
    host: string,
  ) {
    this.token = `${host}/${env.randomId()}`;
    // The bus logs its own failures. Campaigns go on at the same pace, so that a term is renewed as soon as it is back.
    this.campaigning = repeat(env, 'elect a coordinator', CAMPAIGN_EVERY_MS, () => this.campaign().catch(ignore));
  }

  /** The id of the coordinator's host. It is null while the bus is down or nobody has been elected. */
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
    void this.campaigning.stop();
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
