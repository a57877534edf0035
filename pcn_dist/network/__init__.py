"""Networks: named nodes, and the predictions between them."""
