export * from '../util/extent-map.js';
