"""The paper's filter: the projection, the filter and the tube monitor."""
