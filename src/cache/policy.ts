export const CACHE_POLICIES = ['blend', 'lru', 'lfu', 'none'] as const;
export type CachePolicy = (typeof CACHE_POLICIES)[number];
