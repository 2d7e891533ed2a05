import type { DestageHook } from '../destage/hook.js';
import type { Transfer } from '../destage/transfer.js';
import type { LogRecord } from '../log/record.js';
import { allEnded } from '../util/parallel.js';
import { MirrorPair, type PairNeeds } from './mirror-pair.js';

/** Keeps one `MirrorPair` for each copy in the history. As a destage hook, it repeats each round on the copies. */
export class MirrorPairs implements DestageHook {
  progressAtMs = 0;
  /** By the id of the copy. */
  private readonly pairs = new Map<string, MirrorPair>();

  constructor(private readonly needs: PairNeeds) {
    needs.history.onChange(() => this.followHistory());
    this.followHistory();
  }

  get needsRounds(): boolean {
    return this.pairs.size > 0;
  }

  get(id: string): MirrorPair | undefined {
    return this.pairs.get(id);
  }

  endOfRound({ sequence }: LogRecord): number {
    const { env, history } = this.needs;
    if (history.isClosed) return sequence;
    if (![...this.pairs.values()].some((pair) => pair.isWaitingForRate(sequence))) return Infinity;
    // Waiting for a rate limit is not a stall.
    this.progressAtMs = env.clock.nowMs();
    return sequence;
  }

  async afterRound(transfer: Transfer): Promise<void> {
    await allEnded([...this.pairs.values()].map((pair) => pair.repeat(transfer)));
  }

  async close(): Promise<void> {
    await Promise.allSettled([...this.pairs.values()].map((pair) => pair.close()));
  }

  private followHistory(): void {
    const { history } = this.needs;
    for (const [id, pair] of this.pairs) {
      if (history.mirror(id)) continue;
      this.pairs.delete(id);
      void pair.close();
    }
    for (const { id } of history.current.mirrors)
      if (!this.pairs.has(id)) this.pairs.set(id, new MirrorPair(this.needs, id));
  }
}
