import type { Clock } from './clock.js';
import { ignore } from './errors.js';

const KEPT_FOR_MS = 60_000;

/** Keeps things that are costly to load. Each is disposed of when nobody has asked for it for one to two minutes. */
export class ExpiringCache<T> {
  private readonly all = new Map<string, { loading: Promise<T>; isUsed: boolean; cancel: () => void }>();

  constructor(
    private readonly clock: Clock,
    private readonly dispose: (thing: T) => void,
  ) {}

  has(key: string): boolean {
    return this.all.has(key);
  }

  get(key: string, load: () => Promise<T>): Promise<T> {
    const known = this.all.get(key);
    if (known) return Object.assign(known, { isUsed: true }).loading;
    const kept = { loading: load(), isUsed: true, cancel: ignore };
    const expire = (): void => {
      if (!kept.isUsed) return this.drop(key, kept.loading);
      kept.isUsed = false;
      kept.cancel = this.clock.after(KEPT_FOR_MS, expire);
    };
    this.all.set(key, kept);
    expire();
    kept.loading.catch(() => this.drop(key, kept.loading));
    return kept.loading;
  }

  /** Does nothing if the key has been loaded again since `get` gave `loading`. */
  drop(key: string, loading: Promise<T>): void {
    const kept = this.all.get(key);
    if (kept?.loading !== loading) return;
    this.all.delete(key);
    kept.cancel();
    loading.then(this.dispose, ignore);
  }

  clear(): void {
    for (const [key, { loading }] of this.all) this.drop(key, loading);
  }
}
