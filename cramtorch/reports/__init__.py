"""Results for people: terminal, JSON, TensorBoard, figures and HTML."""
